"""What a reader of the scores must be told."""

import logging
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)


@dataclass
class Notes:
    """Logs each remark as it arises, and keeps it for the files and the report."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def tell(self, text: str) -> None:
        logger.info(text)
        self.notices.append(text)

    def warn(self, text: str) -> None:
        logger.warning(text)
        self.warnings.append(text)

    def attrs(self) -> dict[str, str]:
        return {"notices": "\n".join(self.notices), "warnings": "\n".join(self.warnings)}
