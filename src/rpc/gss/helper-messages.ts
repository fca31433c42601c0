// What the daemon and a ticket helper say to each other. `id` names one handshake.
import type { InitiatorStep } from '../../sys/gss/initiator.ts';
import type { TicketError } from './mechanism.ts';

export type HelperRequest =
  | { readonly kind: 'start'; readonly id: number; readonly host: string }
  | { readonly kind: 'continue'; readonly id: number; readonly token: Buffer }
  /** Has no answer. */
  | { readonly kind: 'forget'; readonly id: number };

export type HelperAnswer = { readonly id: number } & (
  | { readonly kind: 'step'; readonly step: InitiatorStep }
  | ({ readonly kind: 'no-ticket' } & Pick<TicketError, 'reason' | 'remedy' | 'transient'>)
  | { readonly kind: 'unverified'; readonly reason: string }
);
