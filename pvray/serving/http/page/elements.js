// Names and warnings come from users' files, so they reach the page as text, never as markup.
export const part = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export function link(text, href) {
  return Object.assign(element("a", text), { href });
}

export function fill(table, items, cells) {
  part(table).tBodies[0].replaceChildren(...items.map((item) => element("tr", ...cells(item).map((cell) => element("td", cell)))));
}

/** The address holds the `run`, the `plant` or `group` and the `day` on view, so that a reload or a bookmark keeps them. */
export function address(view) {
  return `#${new URLSearchParams(Object.entries(view).filter(([, value]) => value))}`;
}
