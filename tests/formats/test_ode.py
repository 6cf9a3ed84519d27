import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")

# Each file with its rates at the start, worked out from XPPAUT's manual.
FILES = {
    "keywords": (
        "p a=1,b=2 c=3,\nPARAMS dx=4\nn P1=5\nP = x\n\" note\ndX/dT=-dx*P+A\ny'=b*c+p1\ni X=2\nY(0)=1\nd\nSome prose=1",
        [-7, 11],
    ),
    "functions": ("par a=2\nf(a,t)=a*t+g(a)\ng(x)=x+a\nx'=f(3,4)+x\nk=2*m\n!m=a/4\ny'=k\ninit x=1", [18, 1]),
    "operators": ("x'=-2^2+2**3+log(exp(1))+heav(0)+mod(-1,3)+flr(-1.5)+sign(0)+not(0)", [7]),
    "conditions": ("x'=2*if(x<1&y>=0)then(3)else(4)^2\ny'=5+(x==0)&(y==0)*3\nz'=(x>1)|(y<1)+2", [18, 8, 3]),
    "continued": ("par a=1\\\n b=2\nx'=a+\\\nb\nset s {a=5}\nonly x\nbndry x-x'\n@ delay=50,xp=x", [3]),
    "arrays": ("x0'=0\nx[1..3]'=[j]*x[j-1]+k[j*2]\npar k[1..6]=[j]\ninit x[0..3]=2\nCa[0]=7\ny'=ca0", [0, 4, 8, 12, 7]),
    "blocks": ("%[1..2]\nu[j]'=v[j]\nv[j]'=-[j+1]\n%\nv[1..2](0)=[j]/4", [0.25, -2, 0.5, -3]),
    "sums": ("u[0..2]'=sum(0,[j])of(shift(u0,i')*shift(a,i'))\npar a=1,b=10,c=100\ninit u0=1,u1=2,u2=3", [1, 21, 321]),
    "shifts": ("par a=1,b=2\n!c=7\npar d=9\nx'=shift(b,1)\ny'=shift(d,-1)+shift(c,1)", [7, 16]),
    "negative indices": ("x[1..2]'=[j-3]*2+([j-3])^2+k[j]\npar k[1..2]=[j-3]", [-2, -2]),
    "negations": ("x'=not(0)*3+(not(2))^0+2*(not(0))-not(0)", [5]),
    "tables": ("table f % 3 0 2 a*t^2\npar a=1\nx'=f(x)\ny'=f(y)\nz'=f(-1)\ninit x=1.5,y=3", [2.5, 7, -1]),
    "matrix": ("table w % 6 1 6 t\nspecial k=mmult(3,2,w,u0)\nu[0..1]'=k([j])\nu2'=0\ninit u[0..2]=[j]", [8, 17, 0]),
}
NETWORKS = [
    "conv(even,5,2,w,u0)",
    "conv(periodic,5,2,w,u0)",
    "conv(0,5,2,w,u0)",
    "sparse(5,2,w,c,u0)",
    "mmult(2,5,w,u0)",
]


def xppaut_rates(xppaut, text):
    first, second = xppaut(f"# one Euler step\n@ meth=euler,dt=1,total=1,bound=1e9\n{text}\ndone\n")[:2]
    return (second - first)[1:]


@pytest.mark.parametrize("name", FILES)
def test_a_file_means_what_the_manual_says(name, load, rates):
    assert rates(load(FILES[name][0], "m.ode")) == pytest.approx(FILES[name][1])


@pytest.mark.parametrize("name", FILES)
def test_xppaut_agrees_with_that_reading_of_the_manual(name, xppaut):
    text = FILES[name][0].replace("set s {a=5}\nonly x\n", "")  # these change where its output goes
    assert xppaut_rates(xppaut, text) == pytest.approx(FILES[name][1], rel=1e-6)


@pytest.mark.parametrize("network", NETWORKS)
def test_a_network_sums_as_in_xppaut(network, load, rates, xppaut):
    text = (
        f"table w % 10 1 10 t^2\ntable c % 10 0 9 mod(3*t,5)\nspecial k={network}\n"
        "u[0..4]'=k([j])\ninit u0=1,u1=3,u2=8,u3=21,u4=55"
    )
    assert rates(load(text, "m.ode")) == pytest.approx(xppaut_rates(xppaut, text), rel=1e-6)


@pytest.mark.parametrize(
    ("network", "rate"),
    [("fconv(periodic,3,1,w,u0,u0,f)", 6 - 2 + 3), ("fsparse(3,2,w,w,u0,u0,f)", 1 + 12), ("fmmult(3,3,w,u0,u0,f)", 19)],
)
def test_a_network_with_a_function_sums_as_in_the_manual(network, rate, load, rates):
    text = f"table w % 9 1 9 t\nspecial k={network}\nf(a,b)=a-2*b\nu0'=k(0)\nu[1..2]'=0\ninit u0=1,u1=3,u2=8"
    assert rates(load(text, "m.ode"))[0] == rate


def test_names_keep_the_spelling_of_their_definitions(load):
    model = load("init S=1\ns'=-BETA*S\nIr'=0\npar Beta=2\n!R0=2*beta\naux s=s\naux log.s=ln(S)\naux s=2*s", "m.ode")
    assert (model.states, model.parameters, model.derived) == (("s", "Ir"), {"Beta": 2}, {"R0": 4})
    assert list(model.observables) == ["s", "log.s", "s_2"]
    assert model.initial.tolist() == [1, 0]


def test_blanks_comments_and_units_do_no_harm(load, rates):
    text = (
        "par a = 2 , b= 3 (1/day) # rates\n% a note\npar\tc=inf, d=1.0[0,2]\nx ' = f(a, b) # why\nf(u, v)=u*v+(t>c)\n"
    )
    model = load(text, "m.ode")
    assert (rates(model), model.ranges) == (6, {"d": (0, 2, "linear")})


@pytest.mark.parametrize(
    ("text", "rate", "warning"),
    [
        ("a=2*b\nb=3\nx'=a", 6, "line 1.*defined further down"),
        ("par a=1/2\nx'=a", 0.5, "worked out as a formula"),
        ("par a=3\nx(0)=a\nx'=x", 3, "worked out as a formula"),
        ("par a=1 # b=2\nx'=a", 1, "taken as a comment"),
        ("x'=2^3^2", 512, r"a\^\(b\^c\)"),
        ("x'=if(1>2+3)then(5)else(7)", 7, "as in mathematics"),
        ("x'=1+x/x", 1, "divides by 0"),
        ("par a=10ms\nx'=a", 10, "taken as 10"),
        ("par a\nx'=a+1", 1, "taken as 0"),
        ("par a=5.0[2,10]\nx'=a", 5.02, "taken as 5.02, as in XPPAUT"),
        ("init x=1\ninit x=2\nx'=x", 2, "line 2.*given twice"),
        ("!n=2*x\nx'=n\ninit x=2", 4, "at their start"),
        ("The model\nx'=1", 1, "line 1.*skipped"),
    ],
)
def test_what_xppaut_does_by_accident_brings_a_warning(text, rate, warning, load, rates):
    with pytest.warns(UserWarning, match=warning):
        assert rates(load(text, "m.ode")) == pytest.approx([rate])


@pytest.mark.parametrize(
    ("text", "rate", "warning"),
    [
        ("x[1..1]'=[j-3]^2", 4, "applies its sign last"),
        ("x[1..1]'=if([j-3]<0)then(1)else(2)", 1, "applies its sign last"),
        ("x[1..1]'=[J]", 1, "XPPAUT reads 0"),
        ("x'=not(3)==2", 0, "ranks it"),
        ("x'=2*not(0)", 2, "ranks it"),
        ("x'=0&not(0)", 0, "ranks it"),
        ("x'=sum(1,2)of(sum(1,3)of(i')*i')", 18, "outer index"),
        ("x'=mod(1,-3)", -2, "negative divisor"),
        ("par a=2\n!b=3*a\ntable v % 3 0 2 b*t\nx'=v(1)", 6, "table follows b"),
        ("table v % 3 0 2 x*t\nx'=v(1)\ninit x=3", 3, "table follows x"),
        ("table v % 3 0 2 w(t)\ntable w % 3 0 2 t\nx'=v(1)", 1, "table follows w"),
        ("table w % 3 0 2 t+1\nspecial k=conv(0,1,1,w,x)\na=k(0)\nx'=a\ninit x=1", 2, "network after"),
        ("!a=k\nk=3\nx'=a", 3, "no parameter"),
        ("!a=b\n!b=c\n!c=d\n!d=3\nx'=a", 3, "chain of parameters"),
        ("x(0)=2 # at first\nx'=x", 2, "stands alone"),
        ("%[1..1]\nx[j]'=x[j]\nx[j](0)=[j]+4\n%", 5, "worked out as a formula"),
        ("k=3\nx1'=x1\nx[1..1](0)=k", 3, "not yet set"),
        ("x'=x\n# the rate is \\alpha\ninit x=1", 1, "joins it"),
    ],
)
def test_where_xppaut_really_differs_there_is_a_warning(text, rate, warning, load, rates, xppaut):
    with pytest.warns(UserWarning, match=warning):
        assert rates(load(text, "m.ode")) == pytest.approx([rate])
    assert xppaut_rates(xppaut, text) != pytest.approx([rate])


def test_the_start_of_an_array_holds_over_a_later_one_as_in_xppaut(load, xppaut):
    text = "x[1..2]'=0\nx[1..2](0)=2*[j]\ninit x1=5"
    with pytest.warns(UserWarning, match="that of the array holds"):
        assert load(text, "m.ode").initial.tolist() == [2, 4]
    assert xppaut(f"{text}\ndone\n")[0, 1:].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=delay(x,y)", "column 4.*a delay that varies"),
        ("y'=w^2\nwiener w", "noise that is not linear"),
        ("wiener w\ny'=w*delay(x,1)", "noise .wiener. together with a delay"),
        ("wiener w\nglobal 1 x-2 {x=w}", "noise .wiener. together with events"),
        ("!y=w\nwiener w", "noise in a parameter"),
        ("wiener x", "defined twice"),
        ("y=ran(1)", "noise.*ran"),
        ("markov z 2\n{0} {1}\n{1} {0}", "noise.*markov"),
        ("global 0 x-1 {x=0}", "event.*global.*sign 0"),
        ("0=x-y", "algebraic"),
        ("solv y=1", "algebraic"),
        ("y(t+2)=y", "discrete map"),
        ("y(t)=int{exp(-t)#x}", "Volterra"),
        ("export {x} {y}", "compiled code"),
        ("par a=0,5", "column 9.*decimal comma"),
        ("x(0)=0,5", "decimal comma"),
        ("y'=2x", r"column 5.*2\*x"),
        ("y'=k*x", "'k' is not defined"),
        ("f(u)=u*k", "'k' is not defined"),
        ("par X=1", "defined twice"),
        ('y\'=1\n#: spelling y = "x"', "so is another name"),
        ("a=b\nb=a", "circular"),
        ("init y=1", "no differential equation"),
        ("y'=2*t>5", "two readings"),
        ("y'=x[j]", "needs a range"),
        ("%[1..2]\ny[j]'=1", "never closed"),
        ("y'=shift(x,t)", "depends on a state or the time"),
        ("#include ../other.ode", "outside the model's folder"),
        ("table f absent.tab", "no file 'absent.tab'"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name_and_line(line, message, load):
    with pytest.raises(ValueError, match=rf"m\.ode, line 2, .*{message}|m\.ode, line 2, {message}"):
        load(f"x'=-x\n{line}\n", "m.ode")


def test_included_files_and_tables_are_read_from_beside_the_model(load, rates, tmp_path):
    (tmp_path / "values.inc").write_text("par a=2\ndone\n")
    (tmp_path / "rain.tab").write_text("3\n0\n10\n1\n5\n2\n")
    model = load("#include values.inc\ntable rain rain.tab\nx'=a*rain(t)", "m.ode")
    np.testing.assert_allclose([rates(model, t)[0] for t in (0, 2.5, 7.5)], [2, 6, 7])
    (tmp_path / "rain.tab").write_text("2\n0\n10\n1,5\n2\n")
    with pytest.raises(ValueError, match=r"line 4.*decimal comma"):
        load("table rain rain.tab\nx'=rain(t)", "m.ode")
    with pytest.raises(ValueError, match="20 included files"):
        load("#include m.ode\nx'=1", "m.ode")
