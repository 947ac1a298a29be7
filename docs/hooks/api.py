"""An MkDocs hook that fills the API page with what ``help()`` says of each public name."""

import inspect
import re

import did


def entry(name, member, level):
    signature = ""
    if inspect.isroutine(member):
        parameters = inspect.signature(member).parameters.values()
        bare = [own.replace(annotation=own.empty) for own in parameters if own.name != "self"]
        signature = f"{name}{inspect.Signature(bare)}\n\n"
    return f"{'#' * level} `{name}`\n\n```text\n{signature}{inspect.getdoc(member) or ''}\n```\n"


def entries(name):
    member = getattr(did, name)
    yield entry(f"did.{name}", member, 2)
    if inspect.isclass(member) or inspect.ismodule(member):
        for part in getattr(member, "__all__", vars(member)):
            own = getattr(member, part)
            is_ours = inspect.isroutine(own) and re.match(r"did\b", own.__module__ or "")
            if (is_ours or isinstance(own, property)) and own.__doc__ and part[0] != "_":
                yield entry(f"{name}.{part}", own, 3)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    return "\n".join([markdown, *(text for name in did.__all__ for text in entries(name))])
