"""Packages meet at their faces. The order among them is import-linter's to hold."""

import ast

from tests.support import ROOT


def test_no_package_imports_anothers_underscore_module():
    package, reached = ROOT / "kernel_stage", []
    for path in [*package.rglob("*.py"), *(ROOT / "plugins").rglob("*.py")]:
        own = path.parent.relative_to(package).parts if path.is_relative_to(package) else ("",)
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            for alias in node.names:
                top, *parts = ".".join([*prefix, alias.name]).split(".")
                hidden = next((i for i, part in enumerate(parts) if part.startswith("_")), None)
                if top != "kernel_stage" or hidden is None:
                    continue
                # The root's modules are its own, and a subpackage's are that subpackage's.
                if (own or ("root",))[0] != (parts[0] if hidden or own else "root"):
                    reached.append(f"{path.name}: {'.'.join(parts)}")
    assert reached == []
