// Colour scales: matplotlib's viridis and RdBu_r, as in the service's plots.

const parsed = (stops) =>
  stops.split(" ").map((hex) => [0, 2, 4].map((i) => parseInt(hex.slice(i, i + 2), 16)));

const RISING = parsed("440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725");
const SIGNED = parsed("053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f");

function blend(stops, share) {
  const place = Math.min(Math.max(share, 0), 1) * (stops.length - 1);
  const i = Math.min(Math.floor(place), stops.length - 2);
  return stops[i].map((from, channel) => from + (place - i) * (stops[i + 1][channel] - from));
}

/** A function from u to [red, green, blue]. For a level set, white is zero. */
export function colouring([low, high], levelSet) {
  if (!levelSet) return (u) => blend(RISING, (u - low) / (high - low));
  return (u) => blend(SIGNED, 0.5 + (u && (0.4 * u) / (u < 0 ? -low : high)));
}
