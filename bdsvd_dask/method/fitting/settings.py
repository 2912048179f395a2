"""The constants that decide the modules. ``python -m benchmarks.settings`` varies each."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TreeSettings:
    """Settings, not findings: they were chosen with known gene sets in view."""

    #: Singular vectors. Members of a module point the same way in any subspace that mixes it in,
    #: so this need not reach the number of modules. More find weaker ones, at a cost in time.
    most_vectors: int = 400
    #: With as many vectors as samples, all variables' directions would be ruled by noise.
    vectors_per_sample: float = 0.8
    #: Each variable is scaled by what this many factors leave of it, or one for ten samples, so
    #: that the noise of barely expressed genes does not fill the vectors.
    broad_factors: int = 60
    #: Against the median. Without a floor, a few tight groups would take all the vectors.
    least_uniqueness: float = 0.25
    #: A component counts half at this eigenvalue, in typical variables. One much weaker than a
    #: single variable tells of no group, and all much stronger ones count alike.
    half_weight: float = 1.6
    #: The same where tens of thousands of rows have measured the components. Noise then no longer
    #: inflates the weak ones, and `half_weight` applies only to the noise's share of a variance.
    tall_half_weight: float = 0.7
    #: A variable is smoothed with so many others, and can join only the branches that they are in.
    neighbours: int = 12
    #: Neighbours weigh by this odd power of their cosine, so that the nearest count most.
    smoothing_power: int = 7
    #: Whether those weights fall to zero at the last neighbour. That smooths less, but steadies the
    #: borders where genes lie close together in a few components, as they do in single cells.
    fading: bool = False
    #: A neighbour at this cosine, which chance hardly reaches, weighs as much as the variable.
    own_cosine: float = 0.25
    #: No module is joined at a lower mean cosine: among all vectors, and among the strong ones,
    #: where there are fewer directions to differ in.
    least_cosine: float = 0.3
    least_broad_cosine: float = 0.4
    #: A branch found among the strong vectors alone needs this size, unless it stands apart.
    least_broad_size: int = 5
    #: A branch is divided only into parts of this size; smaller ones are members that came late.
    least_part: int = 3
    #: A tight branch's mass is divided by this power of its size, or large ones would mostly win.
    size_power: float = 0.35
    #: Branches are one module if their factors correlate by more than this on average, what tells
    #: them apart is a partial correlation under `most_partial`, and all others are `least_gap` less
    #: alike. A block of one factor passes, and a stretch of a continuum does not.
    same_factor: float = 0.8
    most_partial: float = 0.1
    least_gap: float = 0.2
    #: Above the modules the tree follows this many components, so that its large branches are the
    #: broad groups, such as the cell types of a tissue.
    upper_components: int = 30

    def vectors(self, n: int, p: int) -> int:
        """Return how many singular vectors to take for n samples of p variables."""
        return max(1, min(self.most_vectors, int(self.vectors_per_sample * n), p - 1))
