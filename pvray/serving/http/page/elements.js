// Names and warnings come from users' files, so they reach the page as text, never as markup.
export const part = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}
