package balancer

import (
	"errors"
	"net/netip"
	"slices"
)

// The errors of Pick.
var (
	ErrNoBackend = errors.New("no backend takes clients")
	ErrBusy      = errors.New("every backend is at its limit")
)

// A Request describes the connection to place.
type Request struct {
	Client netip.Addr // for SourceHash
	Tried  []*State   // members that have failed this connection: they come last
}

// A standard says which members a round of a pick considers.
type standard uint8

const (
	healthy standard = iota // up, or failing and due for a trial
	untried                 // failing too: with all down, one may have come back
	anyone
)

// A round is one look through one group.
type round struct {
	Request
	standard  standard
	now       int64
	slowStart int64
	busy      bool // a member would have done, but for its limit
}

// Pick chooses a member and counts the connection against it until [State.Release]. It prefers members that are
// up, then backups that are up, then those that are failing, then those already tried.
func (p *Pool[T]) Pick(request Request) (*Member[T], error) {
	t := p.table.Load()
	if t == nil {
		return nil, ErrNoBackend
	}
	r := round{Request: request, now: clock(), slowStart: t.slowStart}
	for r.standard = healthy; r.standard <= anyone; r.standard++ {
		for _, g := range [...]*group[T]{&t.primary, &t.backups} {
			if m := g.take(t.policy, &r); m != nil {
				return m, nil
			}
			if r.busy {
				return nil, ErrBusy
			}
		}
	}
	return nil, ErrNoBackend
}

// take chooses again when another goroutine got in first. Each such loss is a connection placed, so some
// goroutine always advances.
func (g *group[T]) take(policy Policy, r *round) *Member[T] {
	for losses := 0; len(g.members) > 0; losses++ {
		m, active := g.choose(policy, r)
		if m == nil {
			return nil
		}
		if r.standard == healthy && !m.State.claimTrial(r.now) {
			continue
		}
		if policy == LeastConn && losses < 3 {
			// Two loops that see the same emptiest member must not both take it.
			if m.State.active.CompareAndSwap(active, active+1) {
				return m
			}
		} else if m.acquire() {
			return m
		}
	}
	return nil
}

func (m *Member[T]) acquire() bool {
	for {
		active := m.State.active.Load()
		if m.full(active) {
			return false
		}
		if m.State.active.CompareAndSwap(active, active+1) {
			return true
		}
	}
}

func (m *Member[T]) full(active int64) bool { return m.MaxConns > 0 && active >= int64(m.MaxConns) }

// fits reports whether the round may choose the member, and its load.
func (m *Member[T]) fits(r *round) (active int64, ok bool) {
	s := m.State
	if s.excluded.Load() || r.standard == healthy && s.resting(r.now) || r.standard != anyone && slices.Contains(r.Tried, s) {
		return 0, false
	}
	if active = s.active.Load(); m.full(active) {
		r.busy = true
		return 0, false
	}
	return active, true
}

// warmth is the share of its weight that a member has reached in its slow start.
func (m *Member[T]) warmth(r *round) float64 {
	if r.slowStart == 0 || m.State.Failing() {
		return 1
	}
	return min(max(float64(r.now-m.State.upSince.Load())/float64(r.slowStart), 0.01), 1)
}

func (m *Member[T]) weight(r *round) float64 { return float64(m.Weight) * m.warmth(r) }
