// Progress changes often, and a change through Vue draws the whole page again.
function showProgress(id, words, share) {
  const box = getHtmlElement(id);
  if (!box) return;
  box.querySelector("span").textContent = words;
  const bar = box.querySelector("progress");
  if (share === null) bar.removeAttribute("value");
  else bar.value = share;
}
