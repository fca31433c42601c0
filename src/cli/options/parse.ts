// From the text after -o to MountOptions. Where two options disagree the later wins, as in mount(8).
import { UsageError } from '../usage-error.ts';
import { conflictsIn } from './conflicts.ts';
import { hasFixedIds, MountOptions } from './mount-options.ts';
import { type GivenOption, nameOf, type OptionGroup, type OptionRow } from './option.ts';
import { asksForProtection, hidesProtection } from './protection.ts';
import { closestWord } from './spelling.ts';
import { OPTION_TABLE } from './table.ts';

interface Spelling {
  readonly form: string;
  readonly name: string;
  readonly row: OptionRow;
  readonly treatment: OptionGroup['treatment'];
  readonly onlyTunes: boolean;
}

const SPELLINGS: readonly Spelling[] = OPTION_TABLE.flatMap(({ rows, treatment, onlyTunes = false }) =>
  rows.flatMap((row) => row.forms.map((form) => ({ form, name: nameOf(form), row, treatment, onlyTunes }))),
);

export interface ParsedOptions {
  readonly options: MountOptions;
  readonly warnings: readonly string[];
}

interface Fault {
  readonly error: UsageError;
  /** What `-s` says in its place, if it forgives it. */
  readonly warning?: string | undefined;
  /** What `-s` says in its place, if it could be expected to forgive it and does not. */
  readonly refusal?: UsageError;
}

export function parseOptions(text: string): ParsedOptions {
  const options = new MountOptions();
  const faults = splitOptions(text).flatMap((given) => faultOf(options, given) ?? []);
  settle(options);
  const errors = faults
    .filter(({ warning }) => !(options.sloppy && warning))
    .map(({ error, refusal = error }) => (options.sloppy ? refusal : error));
  errors.push(...conflictsIn(options));
  if (errors.length > 0) throw allAtOnce(errors);
  return { options, warnings: faults.flatMap(({ warning }) => warning ?? []) };
}

/** Applies an option, or says why not. */
export function faultOf(options: MountOptions, given: GivenOption): Fault | undefined {
  const spelling = spellingOf(given);
  if (hidesProtection(given)) {
    return { error: new UsageError(`${given.text} is several options`, 'separate them with commas') };
  }
  if (spelling === undefined) {
    const error = unknownOption(given, 'is unknown');
    return asksForProtection(given)
      ? {
          error,
          refusal: unknownOption(given, 'is unknown and may ask for protection, so -s does not ignore it'),
        }
      : { error, warning: `the unknown option ${given.text} is ignored` };
  }
  if (spelling.treatment === 'refused') {
    const [reason, remedy = ''] = spelling.row.description.replaceAll('`', '').split('; ');
    const warning = spelling.onlyTunes ? `${given.text} is ignored: ${reason}` : undefined;
    return { error: new UsageError(`${given.text} is refused: ${reason}`, remedy), warning };
  }
  try {
    take(options, given, spelling);
    return undefined;
  } catch (error) {
    if (error instanceof UsageError) return { error };
    throw error;
  }
}

function allAtOnce(errors: readonly UsageError[]): UsageError {
  const messages = [...new Set(errors.map(({ message }) => message))];
  const numbered = messages.map((message, index) => `(${index + 1}) ${message}`).join(' ');
  const message =
    messages.length === 1 ? messages[0] : `the options have ${messages.length} faults: ${numbered}`;
  return Object.assign(new UsageError('', ''), { message });
}

/** Commas separate the options, except between double quotes. */
export function splitOptions(text: string): GivenOption[] {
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

/** Whether the table has it, even as refused. */
export function isOptionName(name: string): boolean {
  return spellingOf({ name, value: '', text: name }) !== undefined;
}

/** A name can stand in several rows, as `proto` does; a row that lists the very value goes first. */
function spellingOf({ name, value }: GivenOption): Spelling | undefined {
  const named = SPELLINGS.filter((spelling) =>
    spelling.name.endsWith('*') ? name.startsWith(spelling.name.slice(0, -1)) : spelling.name === name,
  );
  const exact = named.find(({ form }) => form.split('=')[1]?.split('|').includes(value));
  return exact ?? named.find(({ treatment }) => treatment !== 'without effect') ?? named[0];
}

function take(options: MountOptions, given: GivenOption, { form, row }: Spelling): void {
  const mark = form.charAt(nameOf(form).length);
  if (mark === '=' && given.value === '') {
    throw new UsageError(`the option ${given.name} needs a value`, `write it as ${form}`);
  }
  if (mark === '' && given.text.includes('=') && !form.endsWith('*')) {
    throw new UsageError(`the option ${given.name} takes no value`, `write ${form} alone`);
  }
  row.apply?.(options, given);
}

function unknownOption({ name, text }: GivenOption, complaint: string): UsageError {
  const offered = SPELLINGS.filter(({ treatment }) => treatment !== 'refused').map(({ name }) => name);
  const closest = closestWord(name, offered);
  const remedy = closest === undefined ? 'see nfs41-mount --help for the list' : `did you mean ${closest}?`;
  return new UsageError(`the option ${text} ${complaint}`, remedy);
}

/** What can be decided only once all options are known. */
function settle(options: MountOptions): void {
  if (!options.attributeCache) Object.assign(options, { acregmax: 0, acdirmax: 0, sync: true });
  options.acregmin = Math.min(options.acregmin, options.acregmax);
  options.acdirmin = Math.min(options.acdirmin, options.acdirmax);
  if (hasFixedIds(options)) options.flavours ??= ['sys'];
}
