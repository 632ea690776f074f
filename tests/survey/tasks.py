"""Tasks that a worker can import quickly."""

import os


class Fatal:
    def run(self):
        os._exit(1)


class BlasThreads:
    def run(self):
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info

        return {"threads": max(i["num_threads"] for i in threadpool_info()), "pid": os.getpid()}
