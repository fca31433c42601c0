// From the text after -o to MountOptions. Where two options disagree the later wins, as in mount(8).
import { UsageError } from '../usage-error.ts';
import { MountOptions } from './mount-options.ts';
import { type GivenOption, nameOf, type OptionGroup, type OptionRow } from './option.ts';
import { closestWord } from './spelling.ts';
import { OPTION_TABLE } from './table.ts';

interface Spelling {
  readonly form: string;
  readonly name: string;
  readonly row: OptionRow;
  readonly treatment: OptionGroup['treatment'];
}

const SPELLINGS: readonly Spelling[] = OPTION_TABLE.flatMap(({ rows, treatment }) =>
  rows.flatMap((row) => row.forms.map((form) => ({ form, name: nameOf(form), row, treatment }))),
);

export interface ParsedOptions {
  readonly options: MountOptions;
  readonly warnings: readonly string[];
}

export function parseOptions(text: string): ParsedOptions {
  const options = new MountOptions();
  const unknown: GivenOption[] = [];
  for (const given of splitOptions(text)) {
    const spelling = spellingOf(given);
    if (spelling === undefined) unknown.push(given);
    else take(options, given, spelling);
  }
  const [first] = unknown;
  if (first !== undefined && !options.sloppy) throw unknownOption(first);
  settle(options);
  return { options, warnings: unknown.map(({ text }) => `the unknown option ${text} is ignored`) };
}

/** Commas separate the options, except between double quotes. */
function splitOptions(text: string): GivenOption[] {
  if (text.split('"').length % 2 === 0) {
    throw new UsageError(`the options ${text} have a quote that is not closed`, 'close it');
  }
  return (text.match(/(?:[^,"]|"[^"]*")+/g) ?? [])
    .map((item) => item.trim())
    .filter((item) => item !== '')
    .map((item) => {
      const [name = '', ...value] = item.replaceAll('"', '').split('=');
      return { name, value: value.join('='), text: item };
    });
}

/** A name can stand in several rows, as `proto` does; a row that lists the very value goes first. */
function spellingOf({ name, value }: GivenOption): Spelling | undefined {
  const named = SPELLINGS.filter((spelling) =>
    spelling.name.endsWith('*') ? name.startsWith(spelling.name.slice(0, -1)) : spelling.name === name,
  );
  const exact = named.find(({ form }) => form.split('=')[1]?.split('|').includes(value));
  return exact ?? named.find(({ treatment }) => treatment !== 'without effect') ?? named[0];
}

function take(options: MountOptions, given: GivenOption, { form, row, treatment }: Spelling): void {
  if (treatment === 'refused') {
    const [reason, remedy = ''] = row.description.replaceAll('`', '').split('; ');
    throw new UsageError(`${given.text} is refused: ${reason}`, remedy);
  }
  const mark = form.charAt(nameOf(form).length);
  if (mark === '=' && given.value === '') {
    throw new UsageError(`the option ${given.name} needs a value`, `write it as ${form}`);
  }
  if (mark === '' && given.text.includes('=') && !form.endsWith('*')) {
    throw new UsageError(`the option ${given.name} takes no value`, `write ${form} alone`);
  }
  row.apply?.(options, given);
}

function unknownOption({ name, text }: GivenOption): UsageError {
  const offered = SPELLINGS.filter(({ treatment }) => treatment !== 'refused').map(({ name }) => name);
  const closest = closestWord(name, offered);
  const remedy = closest === undefined ? 'see nfs41-mount --help for the list' : `did you mean ${closest}?`;
  return new UsageError(`the option ${text} is unknown`, remedy);
}

/** What can be decided only once all options are known. */
function settle(options: MountOptions): void {
  if (!options.attributeCache) Object.assign(options, { acregmax: 0, acdirmax: 0, sync: true });
  options.acregmin = Math.min(options.acregmin, options.acregmax);
  options.acdirmin = Math.min(options.acdirmin, options.acdirmax);

  const { tls, transportSecurity } = options;
  const [tlsOption] = Object.keys(tls);
  if (transportSecurity === 'none' && tlsOption !== undefined) {
    throw new UsageError(
      `tls_${tlsOption} is given, but the connection would be clear text`,
      'add xprtsec=tls',
    );
  }
  if (transportSecurity !== 'none' && options.transport === 'rdma') {
    throw new UsageError(
      `xprtsec=${transportSecurity} does not work over RDMA`,
      'use proto=tcp, or sec=krb5p',
    );
  }
  if (transportSecurity === 'mtls' && (tls.cert === undefined || tls.key === undefined)) {
    throw new UsageError(
      "xprtsec=mtls needs this machine's certificate",
      'add tls_cert=FILE and tls_key=FILE',
    );
  }
  if (transportSecurity === 'tls' && (tls.cert ?? tls.key) !== undefined) {
    throw new UsageError(
      'xprtsec=tls shows the server no certificate',
      'use xprtsec=mtls with tls_cert and tls_key',
    );
  }
}
