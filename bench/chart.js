// The speed section as an SVG: a panel for each link, and for each job a bar for each client.
import { CLIENTS, figure, LINKS, median, valuesOf, WORK } from './figures.js';

const COLOURS = { kernel: '#0b6bcb', 'fuse-native': '#8fbfef', 'fuse-nfs': '#8c959f' };
const [LABELS, PANEL, LONGEST_BAR, TOP, ROW, BAR] = [190, 320, 215, 72, 58, 14];

const text = (x, y, words, more = '') => `<text x="${x}" y="${y}"${more}>${words}</text>`;
const box = (x, y, width, client) =>
  `<rect x="${x}" y="${y}" width="${width.toFixed(1)}" height="${BAR - 2}" fill="${COLOURS[client]}"/>`;
const BOLD = ' font-weight="bold"';

export function chart({ samples }) {
  const clients = Object.keys(CLIENTS);
  const jobs = Object.keys(WORK);
  const shapes = clients.flatMap((client, index) => [
    box(LABELS + index * 170, 14, BAR, client),
    text(LABELS + index * 170 + 20, 24, CLIENTS[client]),
  ]);
  jobs.forEach((job, row) => {
    shapes.push(
      text(16, TOP + row * ROW + 17, WORK[job].title, BOLD),
      text(16, TOP + row * ROW + 33, WORK[job].unit),
    );
  });
  Object.keys(LINKS).forEach((link, panel) => {
    const x = LABELS + panel * PANEL;
    shapes.push(text(x, TOP - 14, LINKS[link], BOLD));
    jobs.forEach((job, row) => {
      const rates = clients.map((client) => median(valuesOf(samples, { link, job, client })));
      const highest = Math.max(...rates.filter(Number.isFinite));
      rates.forEach((rate, index) => {
        if (!Number.isFinite(rate)) return;
        const y = TOP + row * ROW + index * BAR;
        const width = (rate / highest) * LONGEST_BAR;
        const ratio = index === 0 && rates.at(-1) > 0 ? ` (${(rate / rates.at(-1)).toFixed(1)}×)` : '';
        shapes.push(
          box(x, y, width, clients[index]),
          text(Math.round(x + width + 5), y + 10, figure(rate) + ratio),
        );
      });
    });
  });
  const [width, height] = [LABELS + 2 * PANEL, TOP + jobs.length * ROW];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`,
    '<title>Median rates of nfs41-mount and fuse-nfs on NFS-Ganesha. Longer is faster.</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
