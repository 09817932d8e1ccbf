"""An agent on a recording, which can end its run, and about whose images it reports at the end."""

from flock_slam.agent.agent import Agent


class ReplayedAgent(Agent):
    def end_run(self, stamp_ns: int) -> None:
        """Call it before the samples that follow the break. With no pose yet, nothing ends."""
        if self._source.motion is not None:
            self.finish()
            self._restart(stamp_ns, "the recording breaks off")

    def take_warnings(self) -> list[str]:
        if self._dots.active:
            self._streams.notices.once(
                "dots",
                "a projector's dots are fixed to the image; the agent erases them, which costs "
                "accuracy, so turn the projector off",
            )
        return super().take_warnings()
