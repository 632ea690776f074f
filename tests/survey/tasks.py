"""Tasks that a worker can import quickly."""

import os
import time


class Fatal:
    def run(self):
        time.sleep(0.3)  # so that other tasks are by then waiting on its worker
        os._exit(1)


class Idle:
    def run(self):
        return {}


class BlasThreads:
    def run(self):
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info

        return {"threads": max(i["num_threads"] for i in threadpool_info()), "pid": os.getpid()}


class Whose:
    def run(self):
        time.sleep(0.05)  # so that neither worker is done before the other has started
        return {"pid": os.getpid()}
