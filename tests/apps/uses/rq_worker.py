"""RQ: a worker runs a job, and its result comes back through a stream."""

import operator
import sys

from redis import Redis
from rq import Queue, Worker

redis = Redis(port=int(sys.argv[1]))
queue = Queue("sums", connection=redis)
job = queue.enqueue(operator.add, 1, 2)
failing = queue.enqueue(operator.truediv, 1, 0)
Worker([queue], connection=redis).work(burst=True)
assert job.get_status() == "finished"
assert job.return_value() == 3
assert "ZeroDivisionError" in failing.latest_result(timeout=5).exc_string
