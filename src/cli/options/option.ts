// The shape of the option table. The parser, --help, the manual, the docs and completion all read it.
import type { MountOptions } from './mount-options.ts';

export interface GivenOption {
  readonly name: string;
  /** Empty for an option that takes none. */
  readonly value: string;
  /** As it was typed, for messages. */
  readonly text: string;
}

export interface OptionRow {
  /** `name`, `name=VALUE`, `name=one|other`, `name[=VALUE]`, or `prefix*`. */
  readonly forms: readonly string[];
  /** Sentences, with `code` in backticks. For a refused option, the reason and the remedy, as one clause each. */
  readonly description: string;
  readonly apply?: (options: MountOptions, given: GivenOption) => void;
}

export interface OptionGroup {
  readonly title: string;
  readonly treatment: 'honoured' | 'without effect' | 'refused';
  /** Whether `-s` turns the refusal into a warning. */
  readonly onlyTunes?: boolean;
  readonly rows: readonly OptionRow[];
}

export function row(forms: string, description: string, apply?: OptionRow['apply']): OptionRow {
  return { forms: forms.split(' '), description, apply };
}

export function nameOf(form: string): string {
  return form.replace(/[=[].*/, '');
}
