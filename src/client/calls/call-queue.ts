import type { SlotTable } from '../session/slot-table.ts';
import type { BulkWindow } from './bulk-window.ts';
import type { Call } from './call.ts';

/** The calls that wait for a slot, and which of them goes next. */
export class CallQueue {
  private readonly lines: Record<'recovery' | 'normal' | 'bulk' | 'idle', Call[]> = {
    recovery: [],
    normal: [],
    bulk: [],
    idle: [],
  };
  length = 0;

  add(call: Call, place: 'first' | 'last'): void {
    const { within, priority = 'normal' } = call.options;
    const line = this.lines[within ? 'recovery' : priority];
    if (place === 'first') line.unshift(call);
    else line.push(call);
    this.length++;
  }

  /** Call it only when a slot is free. */
  next(slots: SlotTable, window: BulkWindow, recoveryOnly: boolean): Call | undefined {
    const call = this.lineToServe(slots, window, recoveryOnly)?.shift();
    if (call) this.length--;
    return call;
  }

  /** For a COMPOUND that has its slot already. */
  nextNormal(): Call | undefined {
    const call = this.lines.normal.shift();
    if (call) this.length--;
    return call;
  }

  remove(unwanted: (call: Call) => boolean): Call[] {
    const removed: Call[] = [];
    for (const line of Object.values(this.lines)) {
      for (const call of line.splice(0)) (unwanted(call) ? removed : line).push(call);
    }
    this.length -= removed.length;
    return removed;
  }

  private lineToServe(slots: SlotTable, window: BulkWindow, recoveryOnly: boolean): Call[] | undefined {
    const { recovery, normal, bulk, idle } = this.lines;
    if (recovery.length > 0 || recoveryOnly) return recovery;
    const { capacity, busy } = slots;
    // One bulk call may always run, or a crowd of small calls would stop write-behind for good.
    if (bulk.length > 0 && window.calls === 0 && capacity > 1) return bulk;
    if (normal.length > 0) return normal;
    if (bulk.length > 0) {
      const share = Math.max(capacity - Math.ceil(capacity / 4), 1);
      return window.calls < share && window.hasRoom(1) ? bulk : undefined;
    }
    return busy < Math.max(capacity >> 1, 1) && window.hasRoom(0.5) ? idle : undefined;
  }
}
