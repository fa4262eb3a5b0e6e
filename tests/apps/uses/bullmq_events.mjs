// BullMQ: a job, a delayed one that fails once, and their results from the queue's event stream.
import assert from "node:assert/strict";
import { Queue, QueueEvents, Worker } from "bullmq";

const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
const queue = new Queue("sums", { connection });
const first = await queue.add("add", { a: 1, b: 2 });
const events = new QueueEvents("sums", { connection });
await events.waitUntilReady();

async function work(job) {
  if (job.name === "flaky" && !job.attemptsMade) throw new Error("once more");
  return job.data.a + job.data.b;
}

const worker = new Worker("sums", work, { connection });
for (const each of [queue, events, worker]) each.on("error", (error) => assert.fail(error));
assert.equal(await first.waitUntilFinished(events, 20000), 3);
const second = await queue.add("flaky", { a: 3, b: 4 }, { delay: 100, attempts: 2 });
assert.equal(await second.waitUntilFinished(events, 20000), 7);
assert.equal(await queue.getCompletedCount(), 2);
await Promise.all([worker.close(), events.close(), queue.close()]);
