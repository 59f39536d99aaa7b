package config

import (
	"errors"

	"github.com/spf13/pflag"
)

// SteerMode says who may start a rule that steers a query's plan.
type SteerMode string

// The modes of steering.
const (
	SteerOff    SteerMode = "off"
	SteerManual SteerMode = "manual"
	SteerAuto   SteerMode = "auto"
)

func (s *Settings) steerFlags(flags *pflag.FlagSet) {
	flags.Var(Choice(&s.Steer, SteerOff, SteerManual, SteerAuto), "steer", "let the proxy give a query a good plan: when told to, or by itself")
}

func (s *Settings) validateSteer() error {
	if s.Steer != SteerOff && !s.Learning {
		return errors.New("--steer needs a learner: leave it off, or start without --learning=false")
	}
	return nil
}
