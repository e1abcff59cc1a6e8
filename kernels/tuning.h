// Every numerical threshold, with its reason. gpukacz/_headers.py reads this file, so the array
// code has the same values: keep each definition to one line, with plain numbers.
#pragma once

struct ByPrecision {
  double for_single, for_double;

  constexpr double of(bool single) const { return single ? for_single : for_double; }
};

// --- All routes

// A measured norm must be below its tolerance by this factor, which covers its own rounding.
constexpr double kNormMargin = 1.000001;

// --- Sweeps: range

// A matrix whose largest entry is within 2 to this power of 1 is used as it is.
constexpr ByPrecision kSafeExponent{28, 300};
// No input is scaled by more than 2 to this power, which must itself be representable.
constexpr ByPrecision kLargestScaling{120, 1000};
// A row with a smaller squared norm is not stepped on: its reciprocal would be near overflow.
constexpr ByPrecision kLeastSquaredNorm{1e-32, 1e-290};

// --- Sweeps: the search

// A gain for each step this far above the lowest seen means that noise has taken over.
constexpr double kFirstAlarm = 1e4;
// Each failed restart raises that level by this factor.
constexpr double kAlarmGrowth = 1e3;
// d holds a new direction if more than this many eps of |d|^2 survive orthogonalisation.
constexpr double kIndependent = 64;
// If less than this share survives, rounding has spoilt the rest, and it is orthogonalised again.
constexpr double kMostlyKept = 0.1;
// A step of the search that is this long costs nearly half the digits.
constexpr ByPrecision kLongStep{512, 16777216};

// --- Sweeps: checking and stopping

// A check comes after this many sweeps, whatever the estimates say.
constexpr int kFirstCheck = 8;
// Later ones come when the steps have grown by one part in this many.
constexpr int kCheckSpacing = 4;
// A quantity has made progress when it falls below this share of its lowest value.
constexpr double kProgress = 0.99;
// The mean misfit of two windows of steps differs by chance by less than this, over the root of the
// steps taken so far.
constexpr double kMisfitNoise = 12;
// A chain that is to converge in max_sweeps lowers its mean misfit from one window to the next by
// this many times the share of those that it has used. No more than the second many are counted, so
// that an inconsistent system still ends.
constexpr double kNeededFall = 4;
constexpr double kLongestWait = 1e6;
// A restart has failed unless it reaches this share of the lowest value before it.
constexpr double kRestartGain = 0.5;
// So many failed restarts in a row end a chain as stalled.
constexpr int kSolveRestarts = 3;
constexpr int kLstsqRestarts = 4;
// But not before this many steps: until then, another try costs next to nothing.
constexpr int kCheapSteps = 8192;
// Sweeps that a factorisation can replace show their rate within one part in this many of their
// time.
constexpr int kTrialShare = 6;
// A start aims this far below the tolerance, as x fits its sample better than the other rows.
constexpr double kStartMargin = 1.4;
// A residual this far above the best one is divergence; so is a smaller rise that persists.
constexpr double kBlowUp = 1e3;
constexpr double kRiseWhenStalled = 10;
// Below this many eps of |b|, a rise is only rounding beside a residual that happened to be 0.
constexpr double kResidualFloor = 100;
// Each recovery halves the step, so this many cover seven powers of ten.
constexpr int kMostRecoveries = 24;
// A run of fixed length returns its last iterate unless that is this much worse than the best.
constexpr double kLastIterateRise = 2;
// For b = 0, an x below this many times rtol |x0| is only what the tolerance has left of x0.
constexpr double kNegligibleNullPart = 10;
// A residual curve has a point for every sweep up to here, and then ever fewer.
constexpr int kDenseCurvePoints = 512;

// --- Sweeps: lstsq

// The swept residual has drifted once its error exceeds one part in this many of the gradient.
constexpr double kDriftShare = 4;
// Objectives that differ by fewer eps than this are equal.
constexpr double kFlatObjective = 16;
// Columns at a bound are reconsidered once they would gain this much more than the free ones.
constexpr double kRelease = 4;
// The probe has entries from 1 to 2 for unit columns. A part of it in the null space is below this
// norm with about this probability.
constexpr ByPrecision kProbeRemainder{1e-4, 1e-6};
// The probe gives way to row sweeps when the chain has used this many times the fit's sweeps.
constexpr double kProbeSweeps = 3;
// Row sweeps have short segments for this many sweeps, within which a tall A finishes.
constexpr int kShortRowSweeps = 2;
// With every direction kept, they end after this many times the usual patience.
constexpr int kRowPatience = 4;
// They have found the null space once their steps are below this share of rtol.
constexpr double kNullSpaceAim = 0.01;
// Its removal is repeated for as long as |x - x0| shrinks by this factor.
constexpr double kShrinkage = 10;
// If polishing then grew the norm of a wide system's answer by this factor, it is not the least.
constexpr double kStrayed = 1.0001;

// --- Sweeps: single methods

// The row at the quantile itself is kept, though its step rounds its residual otherwise.
constexpr double kQuantileMargin = 1.0001;
// Its kept rows determine x if they see all but this share of the image of a random x.
constexpr ByPrecision kUnseen{1e-3, 1e-7};
// Otherwise so many reweighted fits look for the x of least 1-norm.
constexpr int kReweightings = 60;
// A robust fit has settled once x is this near its limit, and the weights have changed this little.
constexpr ByPrecision kSettledX{1e-6, 5e-11};
constexpr ByPrecision kSettledWeights{1e-5, 1e-7};
constexpr int kRobustRounds = 500;
// Once a round changes the weights by less than this, it jumps by up to so many steps, or back.
// Earlier jumps could end at another solution than plain reweighting does.
constexpr double kNearWeights = 0.01;
constexpr double kLongestJump = 20;
constexpr double kLongestRetreat = 0.9;
// A chain that is not that near after so many rounds takes half steps.
constexpr int kRobustPatience = 40;
// Result.error counts the distance that is still to go this many times, as that is a forecast.
constexpr double kSlownessMargin = 10;
// An outlier is taken as no farther than this many times the median of |b|, or the fit.
constexpr double kFarthestOutlier = 1e8;
// Its scale is at least this many roundings of b, so that an exact fit has no outliers.
constexpr double kRobustRoundings = 32;
// Keeps sag's step finite in single precision.
constexpr double kLargestSagStep = 1e30;
// On sparse rows, sag and ark keep x as a sum of two vectors (sweeps/momentum.h). It is added up
// every so many sweeps, or once one has this scale, before the two can grow large and cancel.
constexpr int kSweepsToFold = 8;
constexpr ByPrecision kLeastMomentumScale{0.03, 0.0003};
// apk's fit can be negative, but a preconditioner must be positive.
constexpr double kLeastApkScale = 0.01;
// ark estimates lambda from the residuals after so many plain sweeps, as in Ma's paper.
constexpr int kArkFirstLook = 5;
constexpr int kArkSecondLook = 15;
// Their ratio may be 0, which has no logarithm.
constexpr double kLeastArkRatio = 1e-30;
// Where a recovery from lambda = 0 starts.
constexpr double kLeastArkLambda = 1e-8;

// --- Direct route: accepting x

// Refinement stops at this relative error in x.
constexpr ByPrecision kAimedError{1e-5, 1e-12};
// With under twice as many rows as columns, one more pass costs little, so the aim is lower.
constexpr double kSquareAim = 0.05;
// No answer is accepted with a larger bound on its error. The docs promise the second many times as
// much, and Result.error has the same margin.
constexpr ByPrecision kAllowedError{5e-5, 5e-10};
constexpr double kPromiseMargin = 2;
// Nor with an error in A x above this share of the deviation of one row, which is half as well.
constexpr double kNoiseShare = 0.05;
// A residual is at the level of rounding below this many eps of the terms that it is summed from.
// In double, measuring it adds as much again as the data's own rounding.
constexpr ByPrecision kRoundedResidual{2, 16};
// By default a pivot counts towards the rank if it exceeds this many times sqrt(n) eps.
constexpr double kRankRoundings = 4;
// A null vector is known to this many times rcond and the condition of the independent columns.
// However small rcond is set, it is not known better than for the second number.
constexpr double kNullVectorMargin = 4;
constexpr double kLeastRcond = 1e-15;

// --- Direct route: Gram and Cholesky

// Each refinement must be certain to shrink the error by this factor: |R^-1|_F^2 eps is below it.
constexpr double kContraction = 0.01;
// With very few columns, one step can be off by this many times that factor.
constexpr double kStepMargin = 2;
// From this refinement on, kAllowedError is enough; after the last, the chain is handed on.
constexpr int kLenientRound = 3;
constexpr int kLastRound = 4;
// A residual that is derived, or summed the quick way, must be right to this relative error.
constexpr double kResidualError = 1e-7;
// An unrefined x leaves a relative residual of less than this many times |R^-1|_F eps.
constexpr double kStartRoundings = 2;
// Plain sums are tried if the squared residual is at least this share of |b|^2.
constexpr double kLeastPlainResidual = 1e-10;
// Error bars come from the Gram matrix only if its inverse is right to this relative error.
constexpr ByPrecision kInverseError{1e-4, 1e-10};
// Rows are summed in strips of this many, which stay in the first cache.
constexpr int kStripRows = 64;
// The rounding errors in a Gram matrix grow by about one eps for every so many rows.
constexpr double kRowsPerRounding = 1024;
// Squared norms outside this range, or its reciprocal, may have lost digits to underflow.
constexpr ByPrecision kLargestSquare{1e24, 1e200};

// --- Direct route: products with one decomposed matrix

// Rounding errors add up at random, to this many eps for each root of the length of a sum.
constexpr double kProductRoundings = 0.5;
// The images of the directions get more digits than double unless their error is below this.
constexpr ByPrecision kPlainImages{1e-10, 1e-13};
// Up to these condition numbers the directions come from the Gram matrix: from its Cholesky factor,
// which is corrected afterwards, or with damping from its eigenvectors.
constexpr double kCholeskyCondition = 1e6;
constexpr ByPrecision kEigenCondition{1e4, 30};
// A residual is derived from the norms of b and of its fit if that gives this relative error.
constexpr double kDerivedResidual = 1e-6;
// Otherwise it is measured by plain sums. These give five digits from the first many roundings
// on, and below the second there are none to give.
constexpr ByPrecision kPlainResidual{0, 1e4};
constexpr double kRoundingLevel = 100;

// --- Direct route: bounds on the Gram matrix

// A column is freed only if this share of its squared norm is not in the span of the free ones,
constexpr double kLeastFreePivot = 1e-14;
// and only for a gradient above this share of |b|, for a unit column. Less may be rounding.
constexpr double kLeastGain = 1e-15;
// Where the rank is to be beyond doubt, a column is independent only with this share.
constexpr double kClearPivot = 1e-10;
// The inverse factor grows a column at a time, which rounds this many times more than Cholesky.
constexpr double kBorderingMargin = 4;
// A shared matrix of up to so many columns first tries the minimiser without bounds.
constexpr int kInverseColumns = 128;
// The Gram route frees an unknown from its bound for a gradient above this many roundings.
constexpr double kHeldRoundings = 4;
// It and the array code guess the free columns by so many rounds of block pivoting.
constexpr int kBlockRounds = 8;
// During the search a constraint yields by this much for each unit of its multiplier.
constexpr double kEqualitySlack = 1e-13;

// --- Direct route: Householder

// The backward error of a factorisation, in units of the working precision's eps.
constexpr double kBackwardError = 4;
// Rows and columns are equilibrated in turn this many times before the rank is judged.
constexpr int kEquilibrations = 3;
// An answer without a useful error bound is computed again from data changed by this relative
// amount: 10^4 roundings of extended precision, so that it outweighs them.
constexpr double kPerturbation = 5e-28;
// It is accepted if the two differ by less than this share of kAllowedError.
constexpr double kAgreement = 1e-2;
// The active set ends within a few changes for each column, unless rounding makes it cycle.
constexpr int kChangesPerColumn = 20;
// It takes a column for dependent on the free ones within this many backward errors of them.
constexpr double kDependentNoise = 8;
// But no direction that counted towards the rank may be lost, so it stays this far below those.
constexpr double kBelowWeakest = 1e-3;
// A constraint is a row so heavy that it is met to rounding. It cannot hold if it is still missed
// by this many eps of the data's type.
constexpr double kConstraintRoundings = 64;

// Rows of C are made orthonormal if its singular values that count, once balanced, differ by more.
constexpr double kClearConstraints = 1e-2;

// --- One large matrix: a factor from SciPy

// Equal terms round alike, so a long sum may be off by one eps for every so many of them.
constexpr double kTermsPerRounding = 8;
// So many steps of the power method estimate the norm of an inverse, to within this factor.
constexpr int kPowerSteps = 3;
constexpr double kPowerMargin = 2;
// Refinement ends after so many rounds, in which even the slowest usable factor gains ten digits.
constexpr int kLargeRounds = 12;
// A dense Gram matrix is first formed in single precision if some of A's columns have a condition
// number below this.
constexpr double kSingleGramCondition = 3;
// The augmented system starts with this alpha, as the Gram matrix has served any stronger A. It is
// factored at most so many times, until alpha is near the least singular value.
constexpr double kFirstAlpha = 1e-8;
constexpr int kAlphaTrials = 3;
// Bounds are given up after so many changes of the unknowns that they hold.
constexpr int kMostPivots = 100;
// After kBlockRounds of those, an interior-point method guesses them. It takes at most so many
// steps, each this share of the way to a bound, until its gap has fallen by the last factor.
constexpr int kInteriorSteps = 60;
constexpr double kInteriorStepShare = 0.99;
constexpr double kInteriorGap = 1e-18;
// An x with no bound on its error counts as outside its bounds from this share of its norm on.
constexpr double kUnknownError = 0.01;

// --- One large matrix: its null space

// A singular Gram matrix is shifted by this share of its diagonal. The rounding of a step into the
// null space grows as one over its square. A dependent column's pivot grows by more than the
// second.
constexpr double kNullShift = 1e-10;
constexpr double kNullGrowth = 30;
// Within so many steps, A must take what is left of a random x to this many roundings,
constexpr int kNullRounds = 10;
constexpr double kNullRoundings = 4;
// or this far below rcond, so that no direction that counts can hide behind a small share of x.
constexpr double kNullMargin = 100;
// No single row may see more of it than this share.
constexpr double kNullInRows = 1e-4;
// A column is held on trial if A sees less than this share of what the factor takes for its least
// singular value.
constexpr double kSingularShare = 0.2;
// The null space moves the unknowns that have this share of its largest entry.
constexpr double kNullSupport = 1e-6;

// --- A parallel beam, and priors

// A ray that only grazes the image would magnify its noise. So a step divides by at least this
// many times the image's side, which is a fifth of the squared norm of a ray through the middle.
constexpr double kLeastRayNorm = 0.125;
// These sweeps have stalled after so many checks that lower the residual by less than this share.
constexpr int kChecksWithoutProgress = 20;
constexpr double kLeastProgress = 0.01;
// The steps towards the image of least total variation.
constexpr int kVariationSteps = 10;

// --- LSMR

// Columns whose norms differ by less than this factor are not scaled.
constexpr double kEvenColumns = 3;
// Conjugate gradients on A^H A can follow the residual's norm down to this share of its start.
constexpr double kFollowedResidual = 1e-6;
// The probe is recovered once this much is left of it. Its part in one direction is smaller from
// the start with about this probability.
constexpr double kRecoveredProbe = 1e-6;
// It has so many runs, each of which lowers the gradient by a factor between these.
constexpr int kProbeRuns = 8;
constexpr double kDeepestRun = 1e-9;
constexpr double kShallowestRun = 0.01;
// By default it has this many times the fit's iterations, but no fewer than the second.
constexpr double kProbeShare = 5;
constexpr double kFewestProbeSweeps = 2000;
// The least singular value is then within this factor of the least Ritz value.
constexpr double kRitzMargin = 1.5;
// A null vector is sought to this share of the allowed error.
constexpr double kNullError = 0.01;
// After so many of them, the least norm is sought with equal scales instead.
constexpr int kNullDirections = 4;

// --- Operators

// So many products estimate the norms of the columns. One within this factor of their median is
// taken to equal it, as the estimates differ by chance.
constexpr int kNormProbes = 4;
constexpr double kOutlyingNorm = 16;
// The error of a product is at most this many times what the test of the adjoint shows.
constexpr double kOperatorRoundings = 4;
// More than this is not rounding, even in single precision: rmatvec is not the adjoint.
constexpr double kLargestMismatch = 1e-4;

// --- Choosing the damping

// Scores are scanned this far apart in the damping's logarithm, from so far below the least
// singular value to so far above the largest.
constexpr double kScanSpacing = 0.125;
constexpr ByPrecision kScanBelow{9, 18};
constexpr double kScanAbove = 9;
// But not where the fit leaves the residual fewer degrees of freedom than this.
constexpr double kLeastFreedom = 1e-6;
// A squared singular value counts if it is this many times its own error.
constexpr double kClearOfError = 100;
// The discrepancy principle meets its level to this relative error.
constexpr ByPrecision kLevelError{1e-4, 1e-7};
