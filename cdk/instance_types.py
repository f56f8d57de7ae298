"""What the name of an EC2 instance type says about it."""

import re

_BURSTABLE_MB = {
    "nano": 512,
    "micro": 1024,
    "small": 2048,
    "medium": 4096,
    "large": 8192,
    "xlarge": 16_384,
    "2xlarge": 32_768,
}
_MB_PER_VCPU = {"c": 2048, "m": 4096, "r": 8192}
_VCPUS = {"medium": 1, "large": 2, "xlarge": 4}


def is_graviton(instance_type: str) -> bool:
    """A "g" straight after the generation marks Graviton, as in t4g and c7gn. The first was a1."""
    return re.match(r"a1\.|[a-z]+\d+g", instance_type) is not None


def memory_mb(instance_type: str) -> int | None:
    """The memory of the families whose sizes follow a rule: T, and C, M and R from the fifth generation."""
    family, _, size = instance_type.partition(".")
    if family in ("t2", "t3", "t3a"):
        return _BURSTABLE_MB.get(size)
    if not re.fullmatch(r"[cmr][5-8][a-z]*(-flex)?", family) or family == "c5n":
        return None
    multiple = re.fullmatch(r"(\d+)xlarge", size)
    vcpus = 4 * int(multiple[1]) if multiple else _VCPUS.get(size)
    return vcpus * _MB_PER_VCPU[family[0]] if vcpus else None
