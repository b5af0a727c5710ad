// The optimum of Ī for a batch of Kronecker laws, as in optimizers/search.py.
#pragma once

#include "certificate.hpp"
#include "waterfilled.hpp"

namespace {

constexpr int RETRIES = 10;
constexpr double POLISHED = 1e-13;

class Search {
 public:
  Search(const core::Problems& problems, const core::Budget& budget, core::Outcome& outcome)
      : problems(problems), budget(budget), outcome(outcome), started(Clock::now()) {}

  // Solves the problems from `first` on, one in each lane.
  void run(Size first) {
    const Reduced reduced = Reduced::of(problems, first);
    const int n_rx = reduced.los.rows, n_tx = reduced.los.columns;
    Point point = reduced.start();
    Mask left{}, spent{}, at_floor{};
    Real best = all(NAN);
    for (int lane = 0; lane < LANES && first + lane < problems.count; ++lane) left[lane] = -1;
    for (auto& own : estimates) own.clear();

    const auto report = [&](const Waterfilled& working, Mask live) {
      spent |= record(reduced, working, live);
      return spent;
    };
    // The gap left by a last step ε is nearly always under ε² for each stream.
    const double enough = std::sqrt(std::min(budget.tolerance, 1e-4) / std::min(n_rx, n_tx));
    for (int attempt = 0; attempt <= RETRIES + 1; ++attempt) {
      const bool polishing = attempt > RETRIES;
      const double accuracy = polishing ? POLISHED : enough;
      const Mask live = left & ~(polishing ? spent | at_floor : spent);
      if (!anywhere(live)) break;
      const auto last = newton_rounds(at_waterfilling, reduced, point, live, accuracy,
                                      budget.newton_rounds, report);
      const Trial& trial = last.working.trial;
      const Real dx = reduced.scatter * trial.u * expm1(last.step.real);
      const Real dy = (1 + trial.y) * expm1(last.step.imag);
      point = choose(live, last.point + last.step, point);
      const Evaluation at = evaluate_approximant(reduced, last.working.precoder(dx, dy), point,
                                                 live, budget.newton_rounds);
      const Mask better = live & ((at.gap < best) | (best != best));
      store(at, first, better);
      best = better ? at.gap : best;
      at_floor |= better & (at.gap <= at.rounding_floor);
      left &= ~(better & at.within(budget.tolerance));
    }

    for (int lane = 0; lane < LANES && first + lane < problems.count; ++lane) {
      const std::vector<double>& own = estimates[lane];
      outcome.iterations[first + lane] = own.size() / 3;
      outcome.estimates.insert(outcome.estimates.end(), own.begin(), own.end() - 3);
      outcome.unfinished += left[lane] != 0;
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  const core::Problems& problems;
  const core::Budget& budget;
  core::Outcome& outcome;
  const Clock::time_point started;
  std::vector<double> estimates[LANES];

  // Books an iteration in each live lane, and returns those that have spent their budget.
  Mask record(const Reduced& reduced, const Waterfilled& working, Mask live) {
    const Trial& trial = working.trial;
    const Real value = (working.modes.log_det() + reduced.offset(trial)) / LN2;
    const Scalars scalars =
        reduced.paper_scalars(trial.u, trial.y, working.linearization.response, trial.gain.rows);
    const bool late =
        std::chrono::duration<double>(Clock::now() - started).count() > budget.seconds;
    Mask spent{};
    for (int lane = 0; lane < LANES; ++lane) {
      if (!live[lane]) continue;
      std::vector<double>& own = estimates[lane];
      for (const Real x : {value, scalars.kappa, scalars.kappa_tilde}) own.push_back(x[lane]);
      if (late || Size(own.size() / 3) >= budget.iterations) spent[lane] = -1;
    }
    return spent;
  }

  void store(const Evaluation& at, Size first, Mask live) {
    const Real figures[] = {at.value,          at.gap,
                            at.scalars.kappa,  at.scalars.kappa_tilde,
                            at.rounding_floor, at.multiplier};
    for (int lane = 0; lane < LANES; ++lane) {
      if (!live[lane]) continue;
      ::store(at.covariance, lane, outcome.covariance, first + lane);
      for (int i = 0; i < 6; ++i) outcome.figures[6 * (first + lane) + i] = figures[i][lane];
    }
  }
};

inline void solve(const core::Problems& problems, const core::Budget& budget,
                  core::Outcome& outcome) {
  Search search(problems, budget, outcome);
  for (Size first = 0; first < problems.count; first += LANES) search.run(first);
}

}  // namespace
