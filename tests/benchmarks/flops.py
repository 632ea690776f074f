"""Counts the operations in the matrix products of one warm analysis, by rewriting every `@`
and wrapping BLAS's triangular and symmetric products.

Factorisations, transforms, einsum and elementwise work are not counted, so the floor that comes
from this is one that no program doing the same products could beat.
"""

import ast
import builtins
import json
import sys
from collections import Counter
from importlib.machinery import SourceFileLoader

import numpy as np
from scipy.linalg import blas

counts = Counter()


def counted_product(left, right):
    """`left @ right`. A complex product is four real ones, and a matrix by its transpose half."""
    result = left @ right
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return result  # a whitening root, whose own products are counted
    values = np.asarray(result)
    flops = 2 * values.size * left.shape[-1] * (4 if np.iscomplexobj(values) else 1)
    if left.ndim == 2 and left.__array_interface__ == right.T.__array_interface__:
        flops //= 2
    counts["float32" if values.real.dtype == np.float32 else "float64"] += flops
    return result


def _count_blas():
    """Each takes half of a full product's operations."""

    def counted(routine):
        def call(alpha, matrix, *others, **options):
            result = routine(alpha, matrix, *others, **options)
            counts[result.dtype.name] += result.size * matrix.shape[1]
            return result

        return call

    for name in ("strmm", "dtrmm", "strsm", "dtrsm", "dsyrk"):
        setattr(blas, name, counted(getattr(blas, name)))
    usual = blas.get_blas_funcs
    blas.get_blas_funcs = lambda name, *arrays: (
        counted(usual(name, *arrays)) if name in ("trmm", "trsm") else usual(name, *arrays)
    )


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        call = ast.Call(ast.Name("_counted_product", ast.Load()), [node.left, node.right], [])
        return ast.copy_location(call, node)


def _rewrite_on_import():
    usual = SourceFileLoader.get_code

    def get_code(loader, name):
        if not name.startswith("kernel_stage"):
            return usual(loader, name)
        tree = _Rewriter().visit(ast.parse(loader.get_source(name)))
        return compile(ast.fix_missing_locations(tree), loader.path, "exec")

    SourceFileLoader.get_code = get_code
    builtins._counted_product = counted_product


def main():
    _rewrite_on_import()
    _count_blas()
    from kernel_stage import Settings, analyse
    from tests.benchmarks.common import SETTINGS

    for _ in range(2):
        counts.clear()
        analyse(sys.argv[1], sys.argv[2], Settings(**SETTINGS))
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
