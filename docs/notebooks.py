"""A MkDocs hook that makes a page of each notebook, from its stored outputs. Nothing is run."""

import html
import json
import re
from pathlib import Path

from mkdocs.structure.files import File

NOTEBOOKS = {
    f"notebooks/{path.stem}.md": path
    for path in sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
}


def output_html(output):
    """The richest form of an output that needs no kernel."""
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        source = f"data:image/png;base64,{data['image/png']}"
        body = f'<img alt="The figure from the code above" src="{source}">'
    elif "text/html" in data:
        body = data["text/html"]
    else:
        text = data.get("text/plain") or "".join(output.get("text", ""))
        body = f"<pre><code>{html.escape(text)}</code></pre>"
    return f'<div class="output" data-search-exclude>{body}</div>'


def convert(path):
    """A notebook as Markdown with a numbered comment for each output; and the outputs' HTML."""
    parts, outputs = ["---\nsearch: {boost: 0.3}\n---"], []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            parts.append(f"<!-- output {len(outputs)} -->")
            outputs.append(output_html(output))
    parts.append(f"*To run this page, open `notebooks/{path.name}` in Jupyter.*")
    return "\n\n".join(parts), outputs


def on_config(config):
    config.nav.insert(-1, {"Notebooks": list(NOTEBOOKS)})


def on_files(files, config):
    for name, path in NOTEBOOKS.items():
        files.append(File.generated(config, name, content=convert(path)[0]))


def on_page_content(content, page, **_):
    """The outputs go in after the Markdown is rendered, which would mangle them."""
    if page.file.src_uri not in NOTEBOOKS:
        return content
    _, outputs = convert(NOTEBOOKS[page.file.src_uri])
    return re.sub(r"<!-- output (\d+) -->", lambda match: outputs[int(match[1])], content)
