Two coupled lines of 64 segments, the first driven by a pulse
.param length=20m rline=200 lline=400n cline=100p

.subckt segment a1 b1 a2 b2 params: dx=1m
Ra a1 am {rline*dx}
La am a2 {lline*dx}
Rb b1 bm {rline*dx}
Lb bm b2 {lline*dx}
Kab La Lb 0.3
Ca a2 0 {cline*dx}
Cb b2 0 {cline*dx}
Cab a2 b2 {0.2*cline*dx}
.ends

.subckt four a1 b1 a5 b5
X1 a1 b1 a2 b2 segment dx={length/64}
X2 a2 b2 a3 b3 segment dx={length/64}
X3 a3 b3 a4 b4 segment dx={length/64}
X4 a4 b4 a5 b5 segment dx={length/64}
.ends

.subckt sixteen a1 b1 a5 b5
X1 a1 b1 a2 b2 four
X2 a2 b2 a3 b3 four
X3 a3 b3 a4 b4 four
X4 a4 b4 a5 b5 four
.ends

.subckt lines a1 b1 a5 b5
X1 a1 b1 a2 b2 sixteen
X2 a2 b2 a3 b3 sixteen
X3 a3 b3 a4 b4 sixteen
X4 a4 b4 a5 b5 sixteen
.ends

Vin in 0 AC 1 PULSE(0 1 0.1n 0.2n 0.2n 0.6n 2n)
Rin in near 50
Rquiet quiet 0 50
Xbus near quiet far victim lines
Rfar far 0 50
Rvictim victim 0 50
.tran 5p 2n
.print tran v(far) v(victim)
.end
