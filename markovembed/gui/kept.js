// The browser's half of kept.py. A tab's own copy comes first, so two tabs never undo each other.
window.kept = (() => {
  const PREFIX = "markovembed.1.";
  const STORES = ["localStorage", "sessionStorage"];
  const unkept = new Set();
  let snapshot = "";

  function write(store, key, text) {
    if (store === "sessionStorage" && key.startsWith("shared.")) return true;
    try {
      window[store].removeItem(PREFIX + key); // an old value must not outlive a failed write
      if (text !== null) window[store].setItem(PREFIX + key, text);
      return true;
    } catch {
      return false; // full, or forbidden
    }
  }

  function entries(store) {
    try {
      const own = Object.entries(window[store]).filter(([key]) => key.startsWith(PREFIX));
      return own.map(([key, text]) => [key.slice(PREFIX.length), text]);
    } catch {
      return [];
    }
  }

  return {
    // All that is kept, as ASCII JSON, a part at a time: a message has a limit on its size.
    read(from, length) {
      if (from === 0) {
        const all = Object.fromEntries(STORES.flatMap(entries));
        for (const [key, text] of Object.entries(all)) write("sessionStorage", key, text);
        const escaped = (c) => "\\u" + c.charCodeAt(0).toString(16).padStart(4, "0");
        snapshot = JSON.stringify(all).replace(/[^ -~]/g, escaped);
      }
      return snapshot.slice(from, from + length);
    },
    write(key, text) {
      const done = STORES.map((store) => write(store, key, text));
      if (done.includes(false)) unkept.add(key);
      else unkept.delete(key);
      document.body.classList.toggle("unkept", unkept.size > 0);
    },
  };
})();
