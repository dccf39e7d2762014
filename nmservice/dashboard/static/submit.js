// The job editor: a plain textarea over a copy of its lines, which carries numbers and faults.
"use strict";

const MOST_BYTES = 45 * 2 ** 20; // in base64, this fits in a request
const editor = byId("text");
let key; // the same draft, sent twice, makes one job

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function goToLine(number) {
  const lines = editor.value.split("\n");
  const start = lines.slice(0, number - 1).reduce((sum, line) => sum + line.length + 1, 0);
  editor.focus();
  editor.setSelectionRange(start, start);
}

function show(faults) {
  const lines = editor.value.split("\n").map((line) => element("div", line));
  const items = faults.map(({ line, field, message }) => {
    const item = element("li", "", "bad toned");
    if (line) {
      lines[line - 1]?.classList.add("faulty");
      const link = element("button", `Line ${line}`, "quiet");
      item.append(Object.assign(link, { type: "button", onclick: () => goToLine(line) }));
    }
    item.append(element("code", field), element("span", message));
    return item;
  });
  byId("lines").replaceChildren(...lines);
  byId("faults").replaceChildren(...items);
  editor.ariaInvalid = faults.length > 0;
}

function changed() {
  key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  show([]);
}

async function encode(file) {
  const url = await new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(new Error(`cannot read ${file.name}; attach it again`));
    reader.readAsDataURL(file);
  });
  const executable = (await file.slice(0, 2).text()) === "#!";
  return [file.name, { base64: url.split(",")[1] ?? "", executable }];
}

async function send(checkOnly) {
  const files = [...byId("attached").files];
  if (files.reduce((sum, file) => sum + file.size, 0) > MOST_BYTES) {
    throw new Error("the files pass 45 MB; install large ones on the workers");
  }
  const attached = Object.fromEntries(await Promise.all(files.map(encode)));
  const earlier = byId("draft").dataset.earlier || null;
  const body = JSON.stringify({ text: editor.value, attached, earlier, check_only: checkOnly });
  const { id, faults } = await (await call("POST", `${ROOT}submit`, body, { "Idempotency-Key": key })).json();
  if (id) return location.assign(`${ROOT}jobs/${id}`);
  show(faults);
  if (faults[0]?.line) goToLine(faults[0].line);
  if (!faults.length) byId("faults").append(element("li", "The job is valid.", "good toned"));
}

byId("example").addEventListener("input", ({ target }) => (editor.value = target.value));
byId("check").addEventListener("click", () => attempt(() => send(true)));
byId("draft").addEventListener("input", changed);
byId("draft").addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(() => send(false));
});
addEventListener("pageshow", changed); // going back restores the text
changed();
