// Makes any server seem to refuse or forget data, by answering for it in the proxy. The call is cut off at the
// chosen operation, which becomes ILLEGAL. So the server keeps its slot in step and changes nothing, and our
// results take the place of the last one in its reply (RFC 8881 section 18.52).
const OP_ILLEGAL = 10044;
const STATUS = { EIO: 5, ENOSPC: 28, EDQUOT: 69 };
const UNSTABLE = 0;
/** Where a COMPOUND's status is in a reply under AUTH_SYS. Its tag and its count of results follow. */
const REPLY_STATUS = 24;

export const REFUSALS = Object.keys(STATUS);

function xdr(...numbers) {
  const bytes = Buffer.alloc(4 * numbers.length);
  for (const [index, number] of numbers.entries()) bytes.writeUInt32BE(number, 4 * index);
  return bytes;
}

function operationsOf({ operations, args, offsets, bytes }) {
  return operations.map((name, index) => {
    const operation = { name, index, code: bytes.readUInt32BE(offsets[index]) };
    if (name !== 'WRITE' && name !== 'WRITE_WITH_ADVICE') return operation;
    const { offset, stable, data } = args[index];
    const length = data.flat().reduce((sum, part) => sum + part.length, 0);
    return {
      ...operation,
      isWrite: true,
      stable,
      length,
      start: Number(offset),
      end: Number(offset) + length,
    };
  });
}

/** A rule that answers with `errno` to each operation that passes `test`. */
export const refusing = (errno, test) => (operations) => {
  const refused = operations.find(test);
  return (
    refused && { index: refused.index, status: STATUS[errno], results: [xdr(refused.code, STATUS[errno])] }
  );
};

/** A rule that drops unstable writes as a crash would: no COMMIT will return their verifier (section 18.3.4). */
export const forgetting = (test) => (operations) => {
  const index = operations.findIndex(({ isWrite }) => isWrite);
  const writes = operations.slice(index);
  if (index < 0 || !writes.every(({ stable }) => stable === UNSTABLE) || !test()) return undefined;
  const results = writes.map(({ name, code, length }) =>
    name === 'WRITE' ? xdr(code, 0, length, UNSTABLE, 0xdead, 0xdead) : xdr(code, 0, 0, length, UNSTABLE, 0),
  );
  return { index, status: 0, results };
};

export class Interference {
  rules = [];
  /** Called for each call and reply that does more than renew the lease. It may return a verdict for the proxy. */
  onMessage = undefined;
  /** Counts the calls and replies that were changed. */
  changes = 0;
  /** The last decision on each slot, since a replay must meet the same fate. */
  #slots = new Map();

  constructor(proxy) {
    proxy.onCall = (call) => {
      this.#cutOff(call);
      return this.#verdict(call);
    };
    proxy.onReply = (reply, call) => {
      this.#answer(reply, call);
      return this.#verdict(call);
    };
  }

  /** Whether the client has yet to get an answer of ours. */
  get owesAnswer() {
    return [...this.#slots.values()].some(({ forgery, answered }) => forgery && !answered);
  }

  #verdict(call) {
    return call.operations.length > 1 ? this.onMessage?.() : undefined;
  }

  #cutOff(call) {
    if (call.operations[0] !== 'SEQUENCE') return;
    const { sessionId, slotid, sequenceid } = call.args[0];
    const slot = `${sessionId} ${slotid}`;
    if (this.#slots.get(slot)?.sequenceid !== sequenceid) {
      const operations = operationsOf(call);
      const forgery = this.rules.reduce((found, rule) => found ?? rule(operations), undefined);
      this.#slots.set(slot, { sequenceid, forgery });
    }
    call.decision = this.#slots.get(slot);
    if (!call.decision.forgery) return;
    const { index } = call.decision.forgery;
    call.bytes = Buffer.concat([call.bytes.subarray(0, call.offsets[index]), xdr(OP_ILLEGAL)]);
    call.bytes.writeUInt32BE(index + 1, call.offsets[0] - 4);
    this.changes++;
  }

  #answer(reply, { decision }) {
    if (!decision?.forgery) return;
    decision.answered = true;
    this.changes++;
    // An earlier operation may have failed by itself.
    if (reply.bytes.readUInt32BE(REPLY_STATUS) !== OP_ILLEGAL) return;
    const { index, status, results } = decision.forgery;
    const bytes = Buffer.concat([reply.bytes.subarray(0, -8), ...results]);
    const tagBytes = 4 * Math.ceil(bytes.readUInt32BE(REPLY_STATUS + 4) / 4);
    bytes.writeUInt32BE(status, REPLY_STATUS);
    bytes.writeUInt32BE(index + results.length, REPLY_STATUS + 8 + tagBytes);
    reply.bytes = bytes;
  }
}
