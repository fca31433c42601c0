// Runs each line of its input as the body of a function of `fs`, `calls` and `kept`, and prints the outcome.
import * as fs from 'node:fs';
import { createInterface } from 'node:readline';
import * as calls from '../behaviour/system-calls.js';

const kept = {};
for await (const line of createInterface(process.stdin)) {
  try {
    console.log(JSON.stringify({ value: new Function('fs', 'calls', 'kept', line)(fs, calls, kept) }));
  } catch (error) {
    console.log(JSON.stringify({ value: error.code ?? error.stack }));
  }
}
