"use strict";

// SQL is highlighted here, so that the pages themselves hold it as plain text, to be
// searched and read without a script. Only text nodes and spans are made.
{
  const keywords = new Set(`add all alter analyze and any array as asc begin between by case cast column commit concurrently
    conflict create cross delete desc distinct do drop else end except exists explain extension false fetch filter first for from
    full group having if ilike in index inner insert intersect interval into is join last lateral left like limit local locked
    materialized not null nulls offset on only or order outer over partition recursive reset returning right role rollback select
    set share skip statistics table then to true union update using vacuum values when where window with grant`.split(/\s+/));
  const kinds = [
    ["comment", /--[^\n]*/],
    ["string", /[eE]'(?:[^'\\]|\\[^]|'')*'|'(?:[^']|'')*'|\$(?<tag>[a-zA-Z_]*)\$[^]*?\$\k<tag>\$/],
    ["name", /"(?:[^"]|"")*"/],
    ["param", /\$\d+/],
    ["word", /[\p{L}_][\p{L}\p{N}_$]*/u],
    ["number", /\d+(?:\.\d+)?/],
    ["other", /[^]/],
  ];
  const token = new RegExp(kinds.map(([kind, pattern]) => `(?<${kind}>${pattern.source})`).join("|"), "gu");
  const clause = /^ (?:(?:(?:inner|left|right|full|cross) )?(?:outer )?join|select|from|where|group by|having|order by|limit|union|intersect|except|returning|for update)\b/i;
  const withinClause = /^(?:inner|left|right|full|cross|outer|distinct)$/i;
  const shortStatement = 90;

  // With breakLines, each clause of a long query starts a line.
  const highlight = (code, breakLines) => {
    const sql = code.textContent;
    const pieces = document.createDocumentFragment();
    // For each open bracket, whether it holds a subquery rather than a function's arguments.
    const brackets = [];
    let previous = "";
    for (const match of sql.matchAll(token)) {
      let text = match[0];
      let [kind] = kinds.find(([name]) => match.groups[name] !== undefined);
      const ahead = sql.slice(match.index, match.index + 24);
      if (text === "(") {
        brackets.push(/^\(+ ?(?:select|with)\b/i.test(ahead));
      } else if (text === ")") {
        brackets.pop();
      } else if (breakLines && brackets.at(-1) !== false && clause.test(ahead) && !withinClause.test(previous)) {
        text = "\n" + "    ".repeat(brackets.filter(Boolean).length);
      }
      if (kind === "word" && previous !== "." && keywords.has(text.toLowerCase())) {
        kind = "keyword";
      }
      previous = text;
      if (["word", "name", "other"].includes(kind)) {
        pieces.append(text);
      } else {
        pieces.append(Object.assign(document.createElement("span"), { className: "sql-" + kind, textContent: text }));
      }
    }
    pieces.normalize();
    code.replaceChildren(pieces);
  };

  for (const code of document.querySelectorAll(".sql code, code.query")) {
    highlight(code, code.closest(".statement") !== null && code.textContent.length > shortStatement);
  }

  for (const button of document.querySelectorAll("button.copy")) {
    button.hidden = false;
    button.addEventListener("click", async () => {
      const code = button.parentElement.querySelector("code");
      try {
        await navigator.clipboard.writeText(code.textContent);
        button.textContent = "Copied";
      } catch {
        // Browsers offer the clipboard only on loopback and over HTTPS.
        getSelection().selectAllChildren(code);
        button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
      }
      setTimeout(() => { button.textContent = "Copy"; }, 2500);
    });
  }
}
