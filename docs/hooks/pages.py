"""Brings the configs and the equations into the site, and turns links into the repository into its own."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    for path in sorted(ROOT.glob("configs/*.*")):
        files.append(File.generated(config, f"configs/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **context):
    if page.file.src_uri == "theory.md":
        markdown = _typeset(markdown)
    if page.file.src_uri.startswith("tutorials/"):
        return re.sub(r"\.\./tutorials/(\w+)\.py", r"\1.md", markdown.replace("](../docs/", "](../"))
    markdown = re.sub(r"\]\(((?:\.\./)*)\.\./configs/", r"](\1configs/", markdown)
    return re.sub(r"\.\./(tutorials/\w+)\.py", r"\1.md", markdown)


def on_page_content(html, **context):
    """A short cell of figures stays on one line, where a browser would break 1e-03 at its hyphen."""
    return re.sub(r"<td>([-+]?\d[^<]{0,11})</td>", r'<td class="figure">\1</td>', html)


def _typeset(markdown):
    """As MathML, which a browser shows with no script and no network."""
    markdown = re.sub(
        r"\$\$(.+?)\$\$",
        lambda tex: f'<div class="equation">{convert(tex[1], display="block")}</div>',
        markdown,
    )
    return re.sub(r"\$(.+?)\$", lambda tex: f"<span>{convert(tex[1])}</span>", markdown)
