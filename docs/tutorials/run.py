"""Run the tutorials in the current folder, where they save their pictures. `make pictures` keeps those."""

import re
import sys
from pathlib import Path

from matplotlib import pyplot

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    sys.path.append(str(HERE.parent.parent / "examples"))
    for page in sorted(HERE.glob("*.md")):
        print(f"\n{page.name}", flush=True)
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})
        pyplot.close("all")
