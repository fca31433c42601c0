// node stream.js read|write URL NAME BYTES
//
// Streams a file through the library, and prints how many bytes that was and the process's peak memory in MiB.
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { connect } from '../dist/index.js';

const [direction, url, name, bytes] = process.argv.slice(2);
const PIECE = 64 * 1024;

/** Each piece is new memory, as from a socket. */
function* pieces() {
  for (let at = 0; at < Number(bytes); at += PIECE) yield Buffer.alloc(PIECE);
}

const nfs = await connect(url);
const stream = direction === 'read' ? nfs.createReadStream(name) : nfs.createWriteStream(name);
if (direction === 'read')
  await pipeline(stream, new Writable({ write: (_chunk, _encoding, done) => done() }));
else await pipeline(pieces(), stream);
await nfs.close();
const peakMib = process.resourceUsage().maxRSS / 1024;
console.log(JSON.stringify({ bytes: stream.bytesRead ?? stream.bytesWritten, peakMib }));
