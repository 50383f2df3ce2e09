"""The parent of the Python workers of a local session that sparklink starts itself.

It loads the libraries and kernels once, before forking. It also takes Spark's archives off the path if pyspark is
installed: they hold no bytecode, and every task would read their indexes again.
"""

import gc
import sys
from importlib import import_module
from importlib.machinery import PathFinder

if __name__ == "__main__":
    folders = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    if PathFinder.find_spec("pyspark", folders) and PathFinder.find_spec("py4j", folders):
        sys.path[:] = folders
        sys.path_importer_cache.clear()
    import_module("sparklink.engines.spark")
    import_module("sparklink.compare.precompile").precompile()
    daemon = import_module("pyspark.daemon")
    gc.freeze()
    daemon.manager()
