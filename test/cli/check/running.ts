import { bin, run } from '../../support/index.js';

type Place = { source: string; port: number };

export function checkCommand({ source, port }: Place, ...words: string[]) {
  return [bin('nfs41ctl'), 'check', source, '-o', `port=${port}`, ...words];
}

export function parseReport(json: string) {
  const report = JSON.parse(json);
  const named = (result: string) =>
    report.checks.filter((row) => row.result === result).map(({ name }) => name);
  return {
    ...report,
    row: (wanted: string) => report.checks.find(({ name }) => name === wanted),
    notes: named('note'),
    failures: report.checks
      .filter(({ result }) => result === 'failed')
      .map((row) => `${row.name}: ${row.detail}`),
    untried: named('untried'),
    advised: report.advice.map(({ option }) => option),
  };
}

export async function reportOn(server: Place, words: string[] = [], settings: object = {}) {
  const { stdout, status } = await run(checkCommand(server, '--json', ...words), {
    check: false,
    ...settings,
  });
  return { status, ...parseReport(stdout) };
}
