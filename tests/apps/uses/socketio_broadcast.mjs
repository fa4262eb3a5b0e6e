// socket.io with the Redis adapter: a broadcast, and a question, cross from one server to another.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { createAdapter } from "@socket.io/redis-adapter";
import Redis from "ioredis";
import { Server } from "socket.io";
import { io } from "socket.io-client";

async function start() {
  const publisher = new Redis(Number(process.argv[2]), "127.0.0.1");
  const subscriber = publisher.duplicate();
  const web = http.createServer();
  const server = new Server(web, { adapter: createAdapter(publisher, subscriber) });
  await once(web.listen(0, "127.0.0.1"), "listening");
  await subscriber.ping(); // It is answered after the adapter's subscriptions.
  return [server, web.address().port];
}

const [one] = await start();
const [, port] = await start();
const client = io(`http://127.0.0.1:${port}`);
await once(client, "connect");
one.emit("news", 7);
assert.deepEqual(await once(client, "news"), [7]);
assert.deepEqual((await one.fetchSockets()).map((socket) => socket.id), [client.id]);
process.exit(0);
