"""The one thing that pyproject.toml cannot say: find the packages, and ship configs/ as one of them."""

from setuptools import find_namespace_packages, setup

setup(
    packages=[
        *find_namespace_packages(include=["costa", "costa.*"], exclude=["*.__pycache__"]),
        "costa.configs",
        *(f"costa.configs.{name}" for name in find_namespace_packages("configs")),
    ],
    package_dir={"costa.configs": "configs"},
)
