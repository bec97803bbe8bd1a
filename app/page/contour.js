// The zero contour of a grid, by marching squares.

/** Segments [[x, y], [x, y]] along which values[i][j], given at xs[i] and ys[j], is zero. */
export function zeroContour(xs, ys, values) {
  const segments = [];
  for (let i = 0; i + 1 < xs.length; i++) {
    for (let j = 0; j + 1 < ys.length; j++) {
      const corners = [[i, j], [i + 1, j], [i + 1, j + 1], [i, j + 1]];
      const cell = corners.map(([a, b]) => ({ x: xs[a], y: ys[b], u: values[a][b] }));
      if (cell.some(({ u }) => u === null)) continue;
      const crossings = cell.flatMap((p, k) => {
        const q = cell[(k + 1) % 4];
        const share = p.u / (p.u - q.u);
        return p.u < 0 === q.u < 0 ? [] : [[p.x + share * (q.x - p.x), p.y + share * (q.y - p.y)]];
      });
      // At a saddle, the sign at the centre tells which corners are joined.
      const centre = cell.reduce((sum, { u }) => sum + u, 0);
      if (crossings.length === 4 && centre < 0 !== cell[0].u < 0) crossings.push(crossings.shift());
      while (crossings.length) segments.push(crossings.splice(0, 2));
    }
  }
  return segments;
}

/** The edge of the domain, outside which values are null. Blurring hides the grid's staircase. */
export function wall(xs, ys, values) {
  if (!values.some((line) => line.includes(null))) return [];
  const near = (i, count) => [-2, -1, 0, 0, 1, 2].map((k) => Math.min(Math.max(i + k, 0), count - 1));
  const blur = (count, i, at) => near(i, count).reduce((sum, k) => sum + at(k), 0);
  const once = values.map((line) => ys.map((_, j) => blur(ys.length, j, (k) => (line[k] === null ? -1 : 1))));
  const twice = xs.map((_, i) => ys.map((_, j) => blur(xs.length, i, (k) => once[k][j])));
  return zeroContour(xs, ys, twice);
}
