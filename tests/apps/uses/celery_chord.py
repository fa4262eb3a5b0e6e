"""Celery with Redis as broker and backend: a task, a chord, and a ping of the worker."""

import sys

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

url = f"redis://127.0.0.1:{sys.argv[1]}/0"
app = Celery("sums", broker=url, backend=url)


@app.task(name="add")
def add(a, b):
    return a + b


@app.task(name="total")
def total(numbers):
    return sum(numbers)


with start_worker(app, perform_ping_check=False, shutdown_timeout=30):
    assert add.delay(1, 2).get(timeout=20) == 3
    assert chord(add.s(n, n) for n in range(5))(total.s()).get(timeout=20) == 20
    assert app.control.ping(timeout=20, limit=1)
