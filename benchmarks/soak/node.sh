# packages: nodejs
cat > main.js <<'END'
const { Worker, isMainThread, parentPort } = require("worker_threads");
const crypto = require("crypto"), zlib = require("zlib"), { execSync } = require("child_process");
function work() {
  const rows = Array.from({ length: 100000 }, (_, i) => ({ id: i, name: "row " + (i * 7919) % 1000 }));
  const text = JSON.stringify(rows.sort((a, b) => a.name.localeCompare(b.name))).replace(/row (\d+)/g, "$1");
  return crypto.createHash("sha256").update(zlib.gunzipSync(zlib.gzipSync(text))).digest("hex");
}
if (isMainThread) {
  console.log(work(), execSync("echo child").toString());
  new Worker(__filename).on("message", console.log);
} else parentPort.postMessage(work());
END
node main.js
