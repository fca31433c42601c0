import { Help } from 'commander';
import type { OptionGroup } from './option.ts';
import { OPTION_TABLE } from './table.ts';

/** The part of `--help` about mount options. The manual has the reasons for those that do nothing. */
export function optionHelp(): string {
  const width = Math.min(process.stdout.columns ?? 100, 100);
  const paragraph = (text: string, indent: number): string =>
    new Help()
      .boxWrap(text.replaceAll('`', ''), Math.max(width - indent, 40))
      .replace(/^/gm, ' '.repeat(indent));
  const body = ({ rows, treatment }: OptionGroup): string[] =>
    treatment === 'honoured'
      ? rows.flatMap(({ forms, description }) => [paragraph(forms.join(', '), 2), paragraph(description, 6)])
      : [paragraph(rows.flatMap(({ forms }) => forms).join(', '), 2)];
  return OPTION_TABLE.flatMap((group) => [`\n${group.title} (-o):`, ...body(group)]).join('\n');
}
