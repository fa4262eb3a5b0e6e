// Bull: a worker blocks for a job, and a script publishes its result to the producer.
import assert from "node:assert/strict";
import Queue from "bull";

const url = `redis://127.0.0.1:${process.argv[2]}`;
const [producer, worker] = [new Queue("sums", url), new Queue("sums", url)];
for (const each of [producer, worker]) each.on("error", (error) => assert.fail(error));
worker.process(async (job) => job.data.a + job.data.b);
for (const delay of [0, 100]) {
  const job = await producer.add({ a: 1, b: delay }, { delay });
  assert.equal(await job.finished(), 1 + delay);
}
await Promise.all([producer.close(), worker.close()]);
