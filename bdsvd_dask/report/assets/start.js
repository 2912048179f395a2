// Unpacks the data and brings the page to life.

const CONFIRMATION_MS = 1500;

async function unpack(base64) {
  const binary = atob(base64);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) bytes[at] = binary.charCodeAt(at);
  const text = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const data = await new Response(text).json();
  let block = 0;
  data.variables.block = data.variables.blockStep.map((step) => (block += step));
  return data;
}

async function toClipboard(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Browsers withhold the clipboard from pages served over plain HTTP.
    const focused = document.activeElement;
    const field = element("textarea", { value: text, style: "position: fixed; top: 0; opacity: 0" });
    document.body.append(field);
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    focused.focus();
    return copied;
  }
}

function copyOnClick(button, text) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    button.textContent = (await toClipboard(text())) ? "Copied" : "The browser refused";
    setTimeout(() => (button.textContent = label), CONFIRMATION_MS);
  });
}

const data = await unpack(document.getElementById("data").textContent);
if (data.modules.size.length) startModules(data);
startVariables(data.variables);
copyOnClick(
  document.getElementById("copy-methods"),
  () => document.querySelector("#methods blockquote").innerText,
);
document.getElementById("unscripted").remove();
for (const part of document.querySelectorAll(".scripted")) part.hidden = false;
