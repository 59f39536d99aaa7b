
// Verifies or replays through the API, shows each step, and reloads the page with the result.
// Hanging up, by Cancel or by leaving the page, cancels the work on the server.
if (document.getElementById("progress")) {
  const panel = document.getElementById("progress");
  const title = panel.querySelector("strong");
  const log = panel.querySelector("ol");
  const stop = panel.querySelector("button");
  const buttons = document.querySelectorAll("button[data-run]");
  let running = null;
  let pressed = null;

  const setRunning = controller => {
    running = controller;
    stop.textContent = running ? "Cancel" : "Close";
    panel.querySelector("progress").hidden = !running;
    for (const button of buttons) {
      button.disabled = running !== null;
    }
  };

  const tell = text => {
    log.append(Object.assign(document.createElement("li"), { textContent: text }));
    log.scrollTop = log.scrollHeight;
  };

  // A reply is lines of JSON; a refusal is one such line, with an error.
  const follow = async (route, query) => {
    // A base with credentials in it, as a browser keeps after asking for the token, would be refused.
    const reply = await fetch(`${location.origin}/api/v1/${route}?${query}`, { method: "POST", signal: running.signal });
    const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const lines = (unfinished + chunk.value).split("\n");
      unfinished = lines.pop();
      for (const line of lines.map(text => JSON.parse(text))) {
        if (line.error) {
          throw new Error(line.error);
        }
        if (line.report) {
          return;
        }
        tell(line.progress);
      }
    }
    throw new Error("The server broke off before it was done: see its log.");
  };

  const run = async ({ run: route, query }) => {
    title.textContent = route === "replay" ? "Replaying" : "Verifying";
    log.replaceChildren();
    setRunning(new AbortController());
    panel.hidden = false;
    stop.focus();
    try {
      await follow(route, query);
      location.reload();
    } catch (error) {
      title.textContent = running.signal.aborted ? "Cancelled" : "Failed";
      if (!running.signal.aborted) {
        tell(error.message);
      }
      setRunning(null);
    }
  };

  stop.addEventListener("click", () => {
    panel.hidden = running === null;
    running?.abort();
    if (panel.hidden) {
      pressed.focus();
    }
  });
  for (const button of buttons) {
    button.addEventListener("click", () => {
      pressed = button;
      run(button.dataset);
    });
    (button.closest(".run") ?? button).hidden = false;
  }
}
