"""The part of the history page that shows the last attempt. It is updated without rendering the rest."""

from __future__ import annotations

from fadcm.report.templating import TEMPLATES
from fadcm.status import Status

BEGIN = "<!-- attempts -->"
END = "<!-- end of attempts -->"


def with_attempts(page: str, status: Status) -> str:
    before, _, rest = page.partition(BEGIN)
    after = rest.partition(END)[2]
    shows_stale = bool(status.stale) and (status.state == "failed" or f"{status.stale}" not in after)
    shown = TEMPLATES.get_template("attempts.html").render(status=status, shows_stale=shows_stale)
    return f"{before}{BEGIN}{shown}{END}{after}" if rest else page
