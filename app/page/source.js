// JSON as text: laying it out, and finding where a fault lies in it.

const TOKEN = /"(?:[^"\\]|\\.)*"|[{}[\],:]|[^\s{}[\],:"]+/g;
const WIDTH = 52;

function inline(value) {
  if (Array.isArray(value)) return `[${value.map(inline).join(", ")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const members = Object.entries(value).map(([key, item]) => `${inline(key)}: ${inline(item)}`);
  return `{${members.join(", ")}}`;
}

/** Indents a document, keeping on one line whatever fits there. */
export function layOut(value, indent = "", taken = 0) {
  const line = inline(value);
  const fits = indent.length + taken + line.length <= WIDTH;
  if (fits || value === null || typeof value !== "object") return line;
  const list = Array.isArray(value);
  // Numbers, and a list's entries such as axes, read best whole even if they wrap.
  const flat = Object.values(value).every((item) => typeof item !== "object");
  if (flat && (list ? typeof value[0] === "number" : indent && !taken)) return line;
  const deeper = `${indent}  `;
  const members = Object.entries(value).map(([key, item]) => {
    const label = list ? "" : `${inline(key)}: `;
    return deeper + label + layOut(item, deeper, label.length);
  });
  return `${list ? "[" : "{"}\n${members.join(",\n")}\n${indent}${list ? "]" : "}"}`;
}

function keyOf(token) {
  try {
    return String(JSON.parse(token)).replaceAll("~", "~0").replaceAll("/", "~1");
  } catch {
    return token;
  }
}

/** The span of each JSON pointer: its key, and its value or that value's opening bracket. */
function spans(text) {
  const found = new Map();
  const open = [];
  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    const parent = open.at(-1);
    if (token === "}" || token === "]") open.pop();
    else if (token === ",") parent && (parent.key = parent.list ? parent.key + 1 : null);
    else if (parent?.key === null) Object.assign(parent, { key: keyOf(token), start: index });
    else if (token !== ":") {
      const pointer = parent ? `${parent.pointer}/${parent.key}` : "";
      found.set(pointer, [parent?.start ?? index, index + token.length]);
      if (token === "{") open.push({ pointer, key: null });
      if (token === "[") open.push({ pointer, key: 0, list: true });
    }
  }
  return found;
}

/** Adds `start`, `end` and `line` to each fault. What is missing is placed at its parent. */
export function locate(text, faults) {
  const known = spans(text);
  const spanOf = ({ pointer, detail }) => {
    const syntax = !pointer && /line (\d+), column (\d+)/.exec(detail);
    if (syntax) {
      const before = text.split("\n").slice(0, syntax[1] - 1);
      const offset = before.reduce((sum, line) => sum + line.length + 1, syntax[2] - 1);
      const start = Math.max(0, Math.min(offset, text.trimEnd().length - 1));
      return [start, start + 1];
    }
    while (pointer && !known.has(pointer)) pointer = pointer.slice(0, pointer.lastIndexOf("/"));
    return known.get(pointer) ?? [0, 0];
  };
  const placed = faults.map((fault) => {
    const [start, end] = spanOf(fault);
    return { ...fault, start, end, line: text.slice(0, start).split("\n").length };
  });
  return placed.sort((a, b) => a.start - b.start);
}
