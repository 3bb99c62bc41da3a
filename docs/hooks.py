"""Brings the tutorials, the configs and the equations into the MkDocs site, with their links."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for path in sorted(ROOT.glob("configs/*.*")):
        files.append(File.generated(config, f"configs/{path.name}", abs_src_path=str(path)))
    for path in sorted(ROOT.glob("tutorials/*.py")):
        page, text = f"tutorials/{path.stem}.md", _as_markdown(path.read_text(encoding="utf-8"))
        files.append(File.generated(config, page, content=text, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown, page, **context):
    if page.file.src_uri == "theory.md":
        markdown = _typeset(markdown)
    markdown = re.sub(
        r"\]\(((?:\.\./)*)\.\./configs/", r"](\1configs/", markdown.replace("](../docs/", "](../")
    )
    return re.sub(r"\.\./(tutorials/\w+)\.py", r"\1.md", markdown)


def _typeset(markdown):
    """As MathML, which a browser shows with no script and no network."""
    markdown = re.sub(
        r"\$\$(.+?)\$\$",
        lambda tex: f'<div class="equation">{convert(tex[1], display="block")}</div>',
        markdown,
    )
    return re.sub(r"\$(.+?)\$", lambda tex: f"<span>{convert(tex[1])}</span>", markdown)


def _as_markdown(script):
    cells = []
    for cell in re.split(r"^# %%", script, flags=re.MULTILINE)[1:]:
        kind, _, body = cell.partition("\n")
        is_text = "[markdown]" in kind
        cells.append(re.sub(r"(?m)^# ?", "", body) if is_text else f"```python\n{body.strip()}\n```\n")
    return "\n".join(cells)
