"""Fail unless the wheel and the source archive hold every file of the package.

Usage: archives.py DIST_FOLDER
"""

import sys
import tarfile
import zipfile
from pathlib import Path

from mirror import ROOT, sources

(wheel,) = Path(sys.argv[1]).glob("*.whl")
(sdist,) = Path(sys.argv[1]).glob("*.tar.gz")
with zipfile.ZipFile(wheel) as archive:
    in_wheel = set(archive.namelist())
with tarfile.open(sdist) as archive:
    in_sdist = {name.partition("/")[2] for name in archive.getnames()}

lacking = []
for path, installed in sources():
    if installed.as_posix() not in in_wheel:
        lacking.append(f"the wheel lacks {installed}")
    if path.relative_to(ROOT).as_posix() not in in_sdist:
        lacking.append(f"the source archive lacks {path.relative_to(ROOT)}")
if lacking:
    sys.exit("\n".join(lacking))
print(f"{wheel.name} and {sdist.name} are complete")
