const PATIENCE_MS = 30_000;

/** Ask the server. An error has a `status` if the server answered. */
export async function call(path, query = {}, body = null) {
  // `fetch` refuses a URL with a password in it, which the page's own may have.
  const url = new URL(path, location.origin + location.pathname);
  url.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const patience = new AbortController(), timer = setTimeout(() => patience.abort(), PATIENCE_MS);
  try {
    const response = await fetch(url, { ...post, signal: patience.signal });
    if (response.ok) return await response.json();
    const { detail } = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
    throw Object.assign(new Error(detail), { status: response.status });
  } catch (error) {
    throw error.status ? error : new Error("The server does not answer. The page keeps trying.");
  } finally {
    clearTimeout(timer);
  }
}
