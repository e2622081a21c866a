"""Builds the C extension, and installs invariants/ under the name veriproxy_invariants."""

from glob import glob

from setuptools import Extension, find_packages, setup

setup(
    packages=[*find_packages(include=["veriproxy", "veriproxy.*"]), "veriproxy_invariants"],
    package_dir={"veriproxy_invariants": "invariants"},
    ext_modules=[
        Extension(
            "veriproxy._native",
            sources=sorted(glob("native/*/*.c")),
            depends=sorted(glob("native/*/*.h") + glob("native/*/*.def")),
            include_dirs=["native"],
            extra_compile_args=["-std=c11", "-fvisibility=hidden", "-pthread"],
            extra_link_args=["-pthread"],
        )
    ],
)
