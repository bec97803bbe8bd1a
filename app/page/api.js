// Requests to the service. All go through fetch, since links and EventSource cannot carry a key.
// Paths are relative to the page, so that they hold under a proxy's sub-path.

const KEY = "nsl-key";
const RECONNECT_MS = 1000;

/** An RFC 9457 answer, or status 0 for none. */
export class Refusal extends Error {
  constructor({ status, detail, errors = [] }) {
    super(errors.map((fault) => fault.detail).join(" ") || detail);
    this.status = status;
    this.faults = errors;
  }
}

export const useKey = (key) => sessionStorage.setItem(KEY, key);

export async function request(path, options = {}) {
  const key = sessionStorage.getItem(KEY);
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const response = await fetch(path, { ...options, headers }).catch((error) => {
    if (error.name === "AbortError") throw error;
    throw new Refusal({ status: 0, detail: "The service does not answer. Is it still running?" });
  });
  if (response.ok) return response;
  const { status } = response;
  const foreign = { status, detail: `The service answered with status ${status}.` };
  throw new Refusal(await response.json().catch(() => foreign));
}

export const json = async (path, options) => (await request(path, options)).json();

async function* events(path, signal) {
  const { body } = await request(path, { signal });
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part; !(part = await reader.read()).done; ) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    yield* lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5)));
  }
}

/** Yields the job at each change until it ends, and null while the service is away. */
export async function* follow(id, signal) {
  for (;;) {
    try {
      for await (const job of events(`v1/jobs/${id}/events`, signal)) {
        yield job;
        if (job.finished_at) return;
      }
    } catch (error) {
      if (signal.aborted || [401, 403, 404].includes(error.status)) throw error;
      yield null;
    }
    await new Promise((resume) => setTimeout(resume, RECONNECT_MS));
  }
}
