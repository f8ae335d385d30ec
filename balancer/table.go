package balancer

import (
	"hash/fnv"
	"sync/atomic"
	"time"
)

// A Member is a backend's place in a table. Tables share their members, so a change copies only pointers:
// to change a member, make a new one.
type Member[T any] struct {
	Value    T
	State    *State
	Key      string // its identity for SourceHash: the same key gets the same clients in every process
	Weight   int    // 0 takes no clients
	Backup   bool   // serves only when no other member is up
	MaxConns int    // 0 is no limit
}

// A Pool is a table of backends. The zero value is empty. It is safe for concurrent use.
type Pool[T any] struct {
	table atomic.Pointer[table[T]]
}

// A table never changes once it is published.
type table[T any] struct {
	policy           Policy
	slowStart        int64
	primary, backups group[T]
}

type group[T any] struct {
	members  []*Member[T]
	seeds    []uint64 // the hash of each member's key
	schedule []int32  // indexes of members, each as often as its weight, evenly spread
	// turn is shared with the tables before and after, so that frequent changes do not favour the first member.
	turn *atomic.Uint64
}

// Set replaces the table. Over slowStart, a new or recovered member rises from almost nothing to its weight.
func (p *Pool[T]) Set(policy Policy, slowStart time.Duration, members []*Member[T]) {
	t := &table[T]{policy: policy, slowStart: int64(slowStart)}
	if old := p.table.Load(); old != nil {
		t.primary.turn, t.backups.turn = old.primary.turn, old.backups.turn
	} else {
		t.primary.turn, t.backups.turn = new(atomic.Uint64), new(atomic.Uint64)
	}
	t.primary.members = make([]*Member[T], 0, len(members))
	for _, m := range members {
		switch {
		case m.Weight <= 0:
		case m.Backup:
			t.backups.members = append(t.backups.members, m)
		default:
			t.primary.members = append(t.primary.members, m)
		}
	}
	t.primary.prepare(policy)
	t.backups.prepare(policy)
	p.table.Store(t)
}

func (g *group[T]) prepare(policy Policy) {
	switch policy {
	case RoundRobin, Random:
		g.schedule = schedule(g.members)
	case SourceHash:
		// Members with one key would tie for every client, so each repeat gets a seed of its own.
		repeats := make(map[uint64]uint32, len(g.members))
		g.seeds = make([]uint64, len(g.members))
		for i, m := range g.members {
			h := fnv.New64a()
			_, _ = h.Write([]byte(m.Key))
			key := h.Sum64()
			g.seeds[i] = mix(key + uint64(repeats[key]))
			repeats[key]++
		}
	case LeastConn, First:
	}
}
