"""The default estimator's schedule and its tuned numbers, with what they trade."""

from dataclasses import dataclass
from typing import NamedTuple


class Round(NamedTuple):
    """One scale of the search. It fixes the shape of every tensor, whatever the picture.

    Attributes:
        side: Of a patch, in pixels.
        window: The side of a kernel.
        steps: Alternations between the image and the density.
        depth: How coarse the round is. At zero the priors are weakest.
        starts: The candidates that run together.
        patches: Rows and columns of them.
        planes: Angles of roll.
        lights: Whether the streaks of lights are read.
    """

    side: int
    window: int
    steps: int
    depth: int
    starts: int = 1
    patches: int = 1
    planes: int = 1
    lights: bool = False

    @property
    def margin(self) -> int:
        """The pixels at each edge of a patch that are left unknown."""
        return max(int(TUNING.margin * self.window), 1)

    @property
    def stages(self) -> int:
        """Thresholds in an image step. An edge takes longer to form under a long blur."""
        if self.depth:
            return 4
        return 5 if self.side < 400 else min(max(self.window // 11 + 1, 7), 9)

    @property
    def refining(self) -> int:
        """The first of the steps with weaker priors, which only the finest rounds have."""
        return self.steps if self.depth else (self.steps - 1 - self.polished) // 2

    @property
    def polished(self) -> bool:
        """Whether its last step is under total variation."""
        return self.depth == 0 and self.side >= 400 and self.steps > 2

    def polishes(self, step: int) -> bool:
        return self.polished and step == self.steps - 1


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white. A contrast is a patch's typical squared gradient.

    A pair holds the values at depth zero and at the others, unless it says otherwise.
    """

    # The schedule
    search: tuple[Round, ...] = (
        Round(72, 15, 7, 5, 2),
        Round(108, 17, 8, 4, 5),
        Round(160, 21, 7, 3, 5),
        Round(216, 25, 6, 2, 4),
        Round(288, 33, 5, 1, 2),
    )
    """One kernel, from the part of the frame that is richest in edges."""
    small: tuple[Round, ...] = (
        Round(72, 15, 5, 5, 2),
        Round(160, 21, 6, 3, 5),
        Round(216, 25, 6, 2, 4),
        Round(288, 33, 6, 1, 2),
    )
    """The same for a picture of up to 256 px, whose scales lie closer together."""
    long: tuple[Round, ...] = (Round(288, 41, 9, 2, 4), Round(384, 55, 7, 1, 2))
    """Further rounds for a path that is still far from its full scale."""
    roll: tuple[Round, ...] = (
        Round(60, 19, 6, 3, 2, 4, 7),
        Round(72, 25, 6, 2, 2, 5, 9),
        Round(96, 35, 7, 1, 1, 6, 11),
        Round(128, 49, 7, 0, 1, 7, 15),
    )
    """A density of poses, from all over the frame. The blur varies within a larger patch."""
    finish: tuple[Round, ...] = (
        Round(800, 45, 13, 0),
        *(Round(800, window, 9, 0) for window in (69, 101, 151)),
    )
    """One kernel, until it is at full scale. Half the pixels cost 0.2 dB on a large picture. A
    short path is the slowest to settle."""
    modest: tuple[int, int] = (450, 486)
    """A picture of up to the first of these sides is finished on a patch of only the second."""
    regions: tuple[Round, ...] = (Round(96, 25, 6, 1, 1, 5), Round(150, 45, 6, 0, 1, 5))
    """A kernel for each region."""
    coarsest: tuple[float, float, float] = (50, 38, 90)
    """Pixels on the short side in the first round: as usual, from afar and from nearer. Without the
    second, a path of a sixth of the side is mostly missed."""
    nearest: float = 10
    """The most pitch for the last, at which even a large picture shows a short blur."""
    small_steps: int = 10
    """Those that finish a small picture's kernel."""
    margin: float = 0.36
    """In windows. Less lets light wrap round a patch."""
    fill: tuple[float, float] = (0.62, 0.6)
    """The share of a window that a path is zoomed to, without roll and with it."""
    zoom: tuple[float, float] = (1.2, 2.2)
    """The least and the most from one round to the next. Less lets junk hold the search back."""
    bend: float = 0.25
    """The share of the second curve in the light, until a kernel can tell."""

    # The choices
    extent_cost: float = 0.025
    """The score that a candidate loses for each factor e in its length."""
    haze_cost: float = 0.1
    """The same for each nat of entropy that faint taps add."""
    misfit_cost: float = 0.12
    """The same for each factor e in the variance that its edges leave unexplained."""
    freedom: float = 0.12
    """The share of its score that a finished kernel loses against a line, for its free taps."""
    lane_costs: tuple[float, float] = (0.4, 0.08)
    """Between the lanes, the cost of that entropy, and of a factor e in the pitch."""
    streak_worth: float = 0.03
    """The score that a saturated streak is granted as a start."""
    least_score: float = -0.03
    """The least that a patch's score counts for."""
    echoes: tuple[float, float] = (1 / 6, 250)
    """A path over this share of the side, or these pixels, yields to a convincing short one."""
    clip: float = 1.5
    """A start has its spikes clipped at this many times the typical tap."""
    convincing: float = 0.05
    """With this score a small picture is spared the search for roll, unless its kernel shears."""
    shear: float = 3.0
    """Standard errors of that."""
    variation: float = 2.5
    """Standard errors that keep the search for roll going, and that free kernels need."""
    rolled: tuple[float, float] = (3.5, 30.0)
    """A field needs the first of these from its variation plus the second times its lead."""
    agreement_worth: float = 0.15
    """The score that full agreement with the streaks of lights is worth to a candidate."""
    variation_worth: float = 0.002
    """The same for a standard error of variation."""
    lead: float = 0.015
    """With this much more score, the poses' kernel replaces the first one even without roll."""

    # A kernel for each region
    fitting: tuple[float, float] = (0.02, 0.05)
    """With this score over the frame, roll and one kernel are spared the trial. More costs time."""
    shortest_free: float = 11
    """Pixels. A shorter blur has no room to differ."""
    free_lead: float = 0.011
    """The score that each round must gain. They gain a little even under a uniform blur."""
    tether: float = 0.05
    """The pull towards the model's kernel, in the edges' energy. Less fits depth, and noise."""
    reach: tuple[float, float] = (0.24, 0.08)
    """Halves of the diagonal over which patches draw each other, and cells blend them."""

    # The image step
    thresholds: tuple[float, float, float] = (100.0, 0.1, 0.2)
    """In contrasts: the first, and the pair for the last."""
    weight: tuple[float, float] = (0.25, 0.5)
    """The cost of an edge in contrasts, without roll and with it. More gives fewer, surer ones."""
    polish: float = 0.4
    shrinking: tuple[float, float] = (0.1, 0.007)
    """Total variation's weight at a variance of one, and its first and last thresholds. More weight
    shortens a noisy picture's kernel."""
    quiet: float = 0.005
    """At this noise half of that step is taken. Under more, it breaks a path into specks."""
    straight: tuple[float, float] = (0.3, 0.5)
    """It fades out between these bends of the curve."""
    contrast: float = 2.7
    """The contrast over the square of the gradients' mean length, which lights hardly sway."""
    least_contrast: float = 1e-3
    """Added to it, so that a flat scene's faint edges do not count."""
    refined_contrast: float = 0.28
    """The share of it that is left for the last alternations, which fainter edges refine."""
    levelling: float = 0.75
    """The power of the local contrast by which thresholds rise and weights fall."""
    least_variance: float = 0.1
    """A patch's residual counts as at least this share of the frame's contrast."""
    rim: float = 0.2
    """Windows by which edges keep clear of the frame, where they leave streaks in the kernel."""
    bound: float = 4.0
    """The sharp image lies at most this many times as far from the median. Less suits pages."""

    # The density step
    descents: tuple[int, int] = (10, 18)
    """FISTA steps, without roll and with it."""
    poses: int = 12
    """Those that take part, for each pixel of the window's side. More admit thicker paths."""
    smoothing: tuple[float, float] = (2.4, 6.0)
    """The roughness penalty in noise variances, in the last alternations and before them."""
    ridge: tuple[float, float] = (0.02, 0.1)
    """In the edges' energy. More thickens the path, and less breaks it into specks."""
    whitening: float = 3.0
    """At the fine rounds, frequencies richer than this many times the mean count less."""
    significance: tuple[float, float] = (0.9, 2.0)
    """Standard errors off every tap, for lenient and strict starts. More drops junk, and trails."""
    roll_significance: tuple[float, float] = (1.2, 2.5)
    """Factors on that with roll, in fine and coarse rounds: noise has more poses to fill."""
    relief: float = 0.6
    """The rate at which that fades as a tap's neighbours rise above the error, sparing the path."""
    sparsity: tuple[float, float] = (0.012, 0.04)
    """A further L1 weight for strict starts, at the middle rounds and at the coarse ones."""
    faint_tap: float = 0.06
    """Taps under this share of the typical one are dropped."""
    island: float = 0.03
    """So are groups of taps with less than this share of the mass."""
    overshoot: float = 0.6
    """The share by which the middle steps are over-relaxed. More goes further, and oscillates."""
    anchor: tuple[float, float] = (1.0, 3.0)
    """The streaks' weight beside the edges, for poses that came from them and for their start."""
    isolation: float = 0.9
    """The share of the bright, thin light around a streak that must lie within its window."""
    gap: float = 1.6
    """Pixels by which the frame's corners move from one plane to the next."""

    # What the map says. Shares are of the picture's detail
    sure: float = 0.85
    """The chance at which a cell counts as sharp, or as blurred."""
    in_focus: float = 0.1
    """With a larger share sharp, defocus is meant. Less takes a caption for a subject."""
    flat_weight: float = 0.3
    """For that share, what a cell counts beyond its detail."""
    least_motion: float = 4.5
    least_blurred: float = 0.015
    """A picture is blurred if that share surely is, and by so many pixels if that is motion."""
    all_blurred: float = 0.75
    """Or if this share is, however slightly. Less takes a soft lens for blur."""
    small_subject: tuple[int, float] = (11, 0.25)
    """Or if a square of so many cells shows this much motion. Less takes soft shapes for that."""
    least_detail: float = 0.002
    """A picture with less shows nothing, and is not called sharp."""
    shaded: tuple[float, float] = (0.06, 0.4)
    """With less detail than the first, of which the second share is sharp, the rest is shading."""
    least_subject: float = 0.015
    """With a larger share sharp, the search also runs without that."""
    subject_lead: float = 0.04
    """The score that it must then gain. Fine texture can look sharp under a blur."""

    # The map's own blur
    smallest_map: int = 128
    """Pixels a side, under which only the search counts."""
    farther: float = 2.5
    widest: float = 12
    """It is also read on a copy so many times smaller, which counts for a disk over that radius."""
    shaken: float = 0.8
    """With this share moved on that copy, a picture is blurred. Less takes soft shapes for that."""
    curved: float = 0.5
    """With a larger share of the blur curved, it is not tried."""
    map_lead: float = 0.12
    disk_trust: float = 7.0
    """Its forecast gain has that added, and counts more by that times the disks' share over 0.3."""
    search_trust: float = 70
    """The search's counts more by that times its lead in score. The forecast does not see
    that a motion was uneven, and a line then rings."""
    flow_lead: float = 0.5
    """With this lead over one line, a zoom or a turn takes the place of the free field."""
    depth: float = 3.5
    """A disk this many times wider than the narrowest is meant."""
    least_content: float = 0.25
    least_reached: tuple[float, float] = (0.12, 0.7)
    """With that share sharp, a field has points where less blur lies near than this share of the
    most: for the main motion, and for any other."""
    uniform: float = 0.93
    """A field whose kernels have this cosine with their mean is one kernel."""
    hopeless: float = 0.2
    """Under this forecast the blur is dropped. More does less harm, and less good."""
    caution: float = 0.4
    """Added to that, in proportion to how much of the picture is sharp already."""
    overconfidence: float = 0.4
    """Taken off the judge's log-odds, since real pictures have faults that it never saw."""


TUNING = Tuning()
