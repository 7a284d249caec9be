"""The README's example runs, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_example_draws_three_terms():
    plt.close("all")
    exec(re.search(r"```python\n(.*?)```", README, re.S)[1], {})
    assert [ax.get_title() for ax in plt.gcf().axes] == ["lstat", "rm", "rm:ptratio"]
    plt.close("all")


def test_links():
    links = re.findall(r"\]\(([^)#]+)", README)
    assert links and [link for link in links if not (ROOT / link).exists()] == []
