"""What is said of a number is understood and converted, or else refused. It is never dropped.

`parsing` reads a unit from the `words` that people use, and `conversion` brings all of an
item's numbers to one unit of time, one of quantity and one of money.

Pint was weighed for this. The arithmetic that it would do is a few lines here. The rest is what
it does not know: ``(000s)``, ``p.a.``, a share of the price, names such as bags that need no
converting, and that ``m`` is a month in a lead time but a million beside a currency.
"""
