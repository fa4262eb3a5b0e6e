// Adds empty jobs to a BullMQ queue and works them. Prints how many it finished in a second.
import { Queue, Worker } from "bullmq";

const [host, port, seconds, inFlight] = process.argv.slice(-4);
const connection = { host, port: Number(port) };
const name = `jobs-${process.pid}`;
const queue = new Queue(name, { connection, defaultJobOptions: { removeOnComplete: true } });
const worker = new Worker(name, async () => {}, { connection, concurrency: Number(inFlight) });
const pause = (length) => new Promise((resume) => setTimeout(resume, length * 1000));

function fail(error) {
  console.error(error.message);
  process.exit(1);
}

let finished = 0;
const add = () => queue.add("empty", {}).catch(fail);
queue.on("error", fail);
worker.on("error", fail);
worker.on("completed", () => {
  finished += 1;
  add();
});

await worker.waitUntilReady();
await Promise.all(Array.from({ length: 2 * inFlight }, add));
await pause(0.5);
const [before, began] = [finished, performance.now()];
await pause(seconds);
console.log(((finished - before) * 1000) / (performance.now() - began));
process.exit(0);
