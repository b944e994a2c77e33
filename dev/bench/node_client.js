// Passes small jobs through libuv's thread pool, which waits in a pthread mutex and cond.
const fs = require("node:fs");

const CHAINS = 8;
const JOBS = 20000;
const size = fs.statSync(__filename).size;
const start = process.hrtime.bigint();
let submitted = 0;
let done = 0;

function submit() {
  submitted += 1;
  fs.stat(__filename, (error, stats) => {
    if (error || stats.size !== size) throw error ?? new Error("a job gave a wrong result");
    done += 1;
    if (submitted < JOBS) submit();
    if (done === JOBS) {
      console.log(`ops ${done}\nseconds ${Number(process.hrtime.bigint() - start) / 1e9}`);
    }
  });
}

for (let chain = 0; chain < CHAINS; chain++) submit();
