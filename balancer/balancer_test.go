package balancer

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var policies = map[string]Policy{"round_robin": RoundRobin, "least_conn": LeastConn, "random": Random, "source_hash": SourceHash, "first": First}

// weighing returns members whose values are their indexes.
func weighing(weights ...int) (members []*Member[int]) {
	for i, weight := range weights {
		members = append(members, &Member[int]{Value: i, State: NewState(), Key: fmt.Sprintf("10.0.0.%d:80", i), Weight: weight})
	}
	return members
}

func poolOf(policy Policy, slowStart time.Duration, members []*Member[int]) *Pool[int] {
	p := new(Pool[int])
	p.Set(policy, slowStart, members)
	return p
}

func client(i int) Request {
	return Request{Client: netip.AddrFrom4([4]byte{192, byte(i >> 16), byte(i >> 8), byte(i)})}
}

// picks returns what count different clients get, each leaving before the next comes unless they stay.
func picks(t *testing.T, p *Pool[int], count int, stay bool) (chosen []int) {
	t.Helper()
	for i := range count {
		m, err := p.Pick(client(i))
		if err != nil {
			t.Fatal(err)
		}
		if chosen = append(chosen, m.Value); !stay {
			m.State.Release()
		}
	}
	return chosen
}

func expectShares(t *testing.T, chosen []int, tolerance float64, want ...float64) {
	t.Helper()
	got := make([]float64, len(want))
	for _, i := range chosen {
		got[i] += 1 / float64(len(chosen))
	}
	if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) <= tolerance+1e-9 }) {
		t.Fatalf("the shares are %.3f, want %.3f", got, want)
	}
}

func TestSharesFollowWeights(t *testing.T) {
	for policy, tolerance := range map[Policy]float64{RoundRobin: 0, LeastConn: 0.001, Random: 0.02, SourceHash: 0.02} {
		expectShares(t, picks(t, poolOf(policy, 0, weighing(1, 2, 0, 5)), 40_000, true), tolerance, 0.125, 0.25, 0, 0.625)
	}
}

func TestHugeWeightsKeepTheirProportions(t *testing.T) {
	expectShares(t, picks(t, poolOf(RoundRobin, 0, weighing(65535, 65534, 65533, 1)), 30_000, false), 0.001, 1./3, 1./3, 1./3, 0)
}

func TestRoundRobinIsSmooth(t *testing.T) {
	order := fmt.Sprint(picks(t, poolOf(RoundRobin, 0, weighing(4, 1, 1, 1, 1)), 32, false))
	if strings.Contains(order, "0 0 0") {
		t.Fatalf("the heavy member comes in a burst: %s", order)
	}
}

func TestRoundRobinStaysEvenThroughChangesAndExclusions(t *testing.T) {
	members, p := weighing(1, 1, 1, 1), new(Pool[int])
	members[1].State.Exclude(true)
	var chosen []int
	for range 300 {
		p.Set(RoundRobin, 0, members)
		chosen = append(chosen, picks(t, p, 1, false)...)
	}
	expectShares(t, chosen, 0, 1./3, 0, 1./3, 1./3)
}

func TestLeastConnSpreadsTiesAndAvoidsTheLoaded(t *testing.T) {
	members := weighing(1, 1, 1, 1)
	members[1].State.Acquire()
	expectShares(t, picks(t, poolOf(LeastConn, 0, members), 300, false), 0, 1./3, 0, 1./3, 1./3)
}

func TestRandomTakesTheBetterOfTwo(t *testing.T) {
	members := weighing(1, 1)
	members[0].State.Acquire()
	expectShares(t, picks(t, poolOf(Random, 0, members), 20_000, false), 0.03, 0.25, 0.75)
}

func TestFirstFillsInOrder(t *testing.T) {
	members := weighing(1, 1, 1)
	members[0].MaxConns, members[1].MaxConns = 2, 1
	if got := picks(t, poolOf(First, 0, members), 5, true); !slices.Equal(got, []int{0, 0, 1, 2, 2}) {
		t.Fatal(got)
	}
}

func TestSourceHashMovesOnlyTheClientsOfAMemberThatLeaves(t *testing.T) {
	members := weighing(slices.Repeat([]int{1}, 10)...)
	before := picks(t, poolOf(SourceHash, 0, members), 10_000, false)
	rest := slices.Clone(members[1:])
	slices.Reverse(rest)
	for i, now := range picks(t, poolOf(SourceHash, 0, rest), 10_000, false) {
		if before[i] != 0 && before[i] != now {
			t.Fatalf("client %d moved from %d to %d", i, before[i], now)
		}
	}
	expectShares(t, before, 0.02, slices.Repeat([]float64{0.1}, 10)...)
}

// Nodes of different releases must agree, so this answer may never change.
func TestSourceHashIsTheSameInEveryProcess(t *testing.T) {
	if got := fmt.Sprint(picks(t, poolOf(SourceHash, 0, weighing(1, 2, 3, 1)), 16, false)); got != "[3 0 3 2 0 1 1 2 0 2 0 3 1 1 2 2]" {
		t.Fatal(got)
	}
}

func TestOrderOfResort(t *testing.T) {
	for name, policy := range policies {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				members := weighing(1, 1)
				members[0].MaxConns, members[1].Backup = 1, true
				p, primary, backup := poolOf(policy, 0, members), members[0].State, members[1].State
				expect := func(what string, want *State, wantErr error, tried ...*State) {
					t.Helper()
					m, err := p.Pick(Request{Tried: tried})
					if !errors.Is(err, wantErr) || err == nil && m.State != want {
						t.Fatalf("%s: got %+v and %v", what, m, err)
					}
					if err == nil {
						m.State.Release()
					}
				}
				expect("all is well", primary, nil)
				primary.Acquire()
				expect("a full member is still up", nil, ErrBusy)
				primary.Release()
				primary.Failed()
				expect("the primary fails", backup, nil)
				backup.Failed()
				expect("all fail", primary, nil)
				expect("a retry", backup, nil, primary)
				expect("all were tried", primary, nil, primary, backup)
				primary.Exclude(true)
				backup.Exclude(true)
				expect("all are excluded", nil, ErrNoBackend)
			})
		})
	}
}

func TestFailingMemberGetsOneTrialAfterEachLongerBackoff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		members := weighing(1, 1)
		p := poolOf(First, 0, members)
		members[0].State.Failed()
		for _, backoff := range []time.Duration{firstBackoff, time.Second, 2 * time.Second, 4 * time.Second, maxBackoff, maxBackoff} {
			time.Sleep(backoff - 1)
			expectShares(t, picks(t, p, 4, false), 0, 0, 1)
			time.Sleep(time.Nanosecond)
			expectShares(t, picks(t, p, 4, false), 0, 0.25, 0.75)
			members[0].State.Failed()
		}
		members[0].State.Succeeded()
		expectShares(t, picks(t, p, 4, false), 0, 1, 0)
	})
}

func TestSlowStartRampsANewOrRecoveredMember(t *testing.T) {
	for _, policy := range []Policy{RoundRobin, LeastConn, Random, SourceHash} {
		synctest.Test(t, func(t *testing.T) {
			members := weighing(1, 1)
			p := poolOf(policy, time.Minute, members)
			time.Sleep(time.Minute)
			members[1].State.Failed()
			members[1].State.Succeeded()
			time.Sleep(15 * time.Second)
			expectShares(t, picks(t, p, 20_000, policy != RoundRobin), 0.03, 0.8, 0.2)
			for _, m := range members {
				m.State.active.Store(0)
			}
			time.Sleep(45 * time.Second)
			expectShares(t, picks(t, p, 20_000, true), 0.03, 0.5, 0.5)
		})
	}
}

// rewrite keeps replacing the table until the test ends.
func rewrite(t testing.TB, p *Pool[int], policy Policy, members []*Member[int]) {
	var writer sync.WaitGroup
	t.Cleanup(writer.Wait)
	writer.Go(func() {
		for t.Context().Err() == nil {
			p.Set(policy, 0, members)
			time.Sleep(time.Millisecond)
		}
	})
}

func TestLimitsAreExactUnderConcurrentPicksAndChanges(t *testing.T) {
	for name, policy := range policies {
		t.Run(name, func(t *testing.T) {
			members := weighing(1, 2)
			members[0].MaxConns, members[1].MaxConns = 1, 2
			p := poolOf(policy, 0, members)
			rewrite(t, p, policy, members)
			var open [2]atomic.Int64
			var pickers sync.WaitGroup
			for range 8 {
				pickers.Go(func() {
					for i := range 5000 {
						m, err := p.Pick(client(i))
						if errors.Is(err, ErrBusy) {
							continue
						}
						if err != nil || open[m.Value].Add(1) > int64(m.MaxConns) {
							t.Errorf("a pick gave %+v and %v", m, err)
							return
						}
						open[m.Value].Add(-1)
						m.State.Release()
					}
				})
			}
			pickers.Wait()
		})
	}
}

func TestPickAllocatesNothing(t *testing.T) {
	for name, policy := range policies {
		members := weighing(1, 2, 3)
		p, request := poolOf(policy, time.Hour, members), Request{Tried: []*State{members[0].State}}
		if allocations := testing.AllocsPerRun(100, func() { _, _ = p.Pick(request) }); allocations != 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

// The allocations that this reports are the writer's, spread over the picks.
func BenchmarkPick(b *testing.B) {
	for name, policy := range policies {
		for _, size := range []int{3, 1000} {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				members := weighing(slices.Repeat([]int{1}, size)...)
				for _, m := range members {
					m.State.Acquire() // an empty member would end least_conn's scan early
				}
				p := poolOf(policy, 0, members)
				rewrite(b, p, policy, members)
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					m, _ := p.Pick(client(i))
					m.State.Release()
				}
			})
		}
	}
}
