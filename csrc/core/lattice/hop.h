// Where a neighbouring site lies: same_site(), up(mu), down(nu), or up(mu).then_down(nu).
#pragma once

namespace chexp {

struct Hop {
  static constexpr int none = -1;
  int up = none, down = none;  // the directions of a step forwards and of one backwards

  constexpr bool goes_up() const { return up > none; }
  constexpr bool goes_down() const { return down > none; }
  constexpr Hop then_down(int direction) const { return {up, direction}; }
};

constexpr Hop same_site() { return {}; }
constexpr Hop up(int direction) { return {direction, Hop::none}; }
constexpr Hop down(int direction) { return {Hop::none, direction}; }

}  // namespace chexp
