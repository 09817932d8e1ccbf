"""Warnings about a sensor's habits, which would otherwise come with every sample."""


class Notices:
    def __init__(self) -> None:
        self._topics: set[str] = set()
        self._texts: list[str] = []

    def once(self, topic: str, text: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            self._texts.append(text)

    def take(self) -> list[str]:
        texts, self._texts = self._texts, []
        return texts
